-- An nft table that lasts as long as this program. nft holds it while its input is open, so however
-- this program ends, the kernel drops the table.
local system = require 'system'

local nft_table = {}

--- Waits for up to 3 s until a shell command succeeds, and returns whether it did.
local function wait_until(command)
  local script = 'for _ in $(seq 300); do %s >/dev/null 2>&1 && echo yes && exit; sleep 0.01; done'
  local output = io.popen(script:format(command))
  return output:read '*a' ~= '', output:close()
end

--- Returns nft's input, which takes further commands. Keep it, since closing it drops the table.
function nft_table.hold(name, rules)
  local is_there = 'nft list table inet ' .. name
  wait_until('! ' .. is_there)
  -- With `e`, no other program that we start keeps the input open.
  local nft = io.popen('exec nft -i >/dev/null 2>&1', 'we')
  nft:setvbuf 'no'
  nft:write(rules)
  if not wait_until(is_there) then system.fail 'nft refused the rules' end
  return nft
end

return nft_table
