-- Notices that a caller has left its network, before another container can have its address. Portside's own
-- repair would come a moment later, and only if something runs that repairs. So each caller is pinged all the time.
local ffi = require 'ffi'
local system = require 'system'
local C = ffi.C

local ICMP = { [system.INET] = 1, [system.INET6] = 58 }
-- An echo request. The kernel fills in IPv6's checksum.
local REQUESTS = { [system.INET] = '\8\0\247\255\0\0\0\0', [system.INET6] = '\128\0\0\0\0\0\0\0' }
local RAW, MAX_MISSES = 3, 3

local piece = ffi.new 'char[1]'

--- A caller that has never answered may only ignore pings, so it does not count as gone.
local function has_left(caller)
  local has_answered = false
  while C.recv(caller.fd, piece, 1, 0) >= 0 do has_answered = true end
  caller.misses = has_answered and 0 or caller.misses and caller.misses + 1
  C.send(caller.fd, caller.request, #caller.request, 0)
  return caller.misses == MAX_MISSES
end

--- `callers` has a list of addresses for each caller. Returns a function to call at each tick, which calls
--- `on_left` with the addresses of each caller that has left since.
return function(callers, on_left)
  local watched = {}
  for _, addresses in ipairs(callers) do
    local address = system.parse_address(addresses[1], 0)
    local family = address:byte()
    local fd = system.check(C.socket(family, RAW + system.NONBLOCK + system.CLOEXEC, ICMP[family]), 'open a raw socket')
    -- A socket that is connected gets only that address's packets.
    C.connect(fd, address, #address)
    watched[{ fd = fd, request = REQUESTS[family] }] = addresses
  end
  local function tend()
    for caller, addresses in pairs(watched) do
      if has_left(caller) then
        C.close(caller.fd)
        watched[caller] = nil
        on_left(addresses)
      end
    end
  end
  tend()
  return tend
end
