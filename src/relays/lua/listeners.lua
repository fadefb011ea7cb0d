-- Binds the sockets on which a relay takes its clients.
local system = require 'system'
local C = require('ffi').C

local REUSEADDR, RCVBUF, IP, PKTINFO, IPV6, V6ONLY, RECVPKTINFO = 2, 8, 0, 8, 41, 26, 49
local KEEPALIVE, TCP = 9, 6
-- TCP_KEEPIDLE, TCP_KEEPINTVL and TCP_KEEPCNT: a dead client is noticed after a minute of silence.
local KEEPALIVE_TIMES = { [4] = 30, [5] = 10, [6] = 3 }

local function bind(protocol, host, port, families)
  local what = ('listen on %s:%s'):format(host:find ':' and '[' .. host .. ']' or host, port)
  local address = system.parse_address(host, port)
  local type = protocol == 'tcp' and system.STREAM or system.DGRAM
  local fd = system.check(system.socket(address, type + system.NONBLOCK), what)
  if families ~= '4' then system.set(fd, IPV6, V6ONLY, families == '6' and 1 or 0) end
  if protocol == 'tcp' then
    system.set(fd, system.SOCKET, REUSEADDR, 1)
    system.set(fd, system.SOCKET, KEEPALIVE, 1)
    for option, value in pairs(KEEPALIVE_TIMES) do system.set(fd, TCP, option, value) end
  else
    system.set(fd, system.SOCKET, RCVBUF, 2097152)
    if families == '4' then system.set(fd, IP, PKTINFO, 1) else system.set(fd, IPV6, RECVPKTINFO, 1) end
  end
  system.check(C.bind(fd, address, #address), what)
  if protocol == 'tcp' then system.check(C.listen(fd, 4096), what) end
  return fd
end

--- Each socket is written KEY=ADDRESS,PORT,FAMILIES. Returns the keys and the descriptors, in that order.
return function(protocol, listed)
  local keys, fds = {}, {}
  for key, host, port, families in listed:gmatch '(%S+)=(%S+),(%d+),(%d+)' do
    keys[#keys + 1], fds[#fds + 1] = key, bind(protocol, host, port, families)
  end
  return keys, fds
end
