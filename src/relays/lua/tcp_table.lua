-- Lists the TCP sockets of this network namespace.
local system = require 'system'

local LISTENING = '0A'

--- The bytes of an address in /proc/net, which has them in little-endian words.
local function ip_of_hex(hex)
  local words = hex:gsub('^0000000000000000FFFF0000', '')
  local swapped = words:gsub('(..)(..)(..)(..)', '%4%3%2%1')
  return (swapped:gsub('..', function(byte) return string.char(tonumber(byte, 16)) end))
end

--- Returns the connections, and the set of the ports that are listened on. A connection has `ip`, `port`,
--- `remote_ip`, `remote_port`, its `state` as the kernel writes it, and the count of its `unsent` bytes.
return function()
  local text = system.read '/proc/net/tcp' .. (system.read '/proc/net/tcp6' or '')
  local connections, listens, seen = {}, {}, {}
  for ip, port, remote_ip, remote_port, state, unsent in text:gmatch '%d: (%x+):(%x+) (%x+):(%x+) (%x+) (%x+)' do
    -- The kernel repeats a row if a socket is added while the table is read.
    local key = ip .. port .. remote_ip .. remote_port
    if state == LISTENING then
      listens[tonumber(port, 16)] = true
    elseif not seen[key] then
      seen[key] = true
      connections[#connections + 1] = {
        ip = ip_of_hex(ip), port = tonumber(port, 16),
        remote_ip = ip_of_hex(remote_ip), remote_port = tonumber(remote_port, 16),
        state = state, unsent = tonumber(unsent, 16),
      }
    end
  end
  return connections, listens
end
