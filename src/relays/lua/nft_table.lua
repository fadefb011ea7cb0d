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

--- Returns nft's input, which takes further commands, or nil if nft refused the rules. Keep the input, since
--- closing it drops the table. `name` begins with the table's family, and no other table may have it.
function nft_table.try(name, rules)
  -- With `e`, no other program that we start keeps the input open.
  local nft = io.popen('exec nft -i >/dev/null 2>&1', 'we')
  nft:setvbuf 'no'
  nft:write(rules)
  if wait_until('nft list table ' .. name) then return nft end
  nft:close()
end

--- Like `try`, for a table of the family inet whose last holder may still be ending. It fails if nft refuses.
function nft_table.hold(name, rules)
  wait_until('! nft list table inet ' .. name)
  return nft_table.try('inet ' .. name, rules) or system.fail 'nft refused the rules'
end

return nft_table
