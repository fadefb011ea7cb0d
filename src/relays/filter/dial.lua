-- Opens the splitter's connections to the container, to a session's relay and to HAProxy.
local ffi = require 'ffi'
local new_socket = require 'stream_socket'
local system = require 'system'
local C = ffi.C

local REUSEADDR, TCP, SYNCNT, EINPROGRESS = 2, 6, 7, 115
-- The kernel then gives up after 15 s.
local SYN_RETRIES = 3

-- The kernel's own search for a source port gets slow once 14,000 are in TIME_WAIT, but a port that is
-- asked for by number may be used again at once. The container's own calls avoid such a port meanwhile,
-- so the splitter takes only a small part of the ephemeral range.
local MAX_SOURCE_PORTS, LAST_SOURCE_PORT = 2048, 60999
local low, high = system.read('/proc/sys/net/ipv4/ip_local_port_range'):match '(%d+)%s+(%d+)'
local port_count = math.min(MAX_SOURCE_PORTS, math.ceil((high - low + 1) / 8))
local last_port = math.min(LAST_SOURCE_PORT, tonumber(high))
local has_reserved_ports = (system.read '/proc/sys/net/ipv4/ip_local_reserved_ports' or ''):find '%d'
-- For 10 s the kernel would take a new connection for a reset one with the same ports, and not apply a redirect that
-- has come since. So each splitter begins where the clock says, and not with the ports of the one before it.
local turn = math.floor(system.now() * 100) % port_count

local function bind_next_port(fd, address)
  if has_reserved_ports then return false end
  turn = (turn + 1) % port_count
  local source = system.make_address(('\0'):rep(#system.ip_of(address)), last_port - turn)
  -- A socket whose two ends are the same would connect to itself.
  if source:sub(3, 4) == address:sub(3, 4) then return false end
  system.set(fd, system.SOCKET, REUSEADDR, 1)
  return C.bind(fd, source, #source) == 0
end

local function begin(address, choose_source)
  local fd = system.socket(address, system.STREAM + system.NONBLOCK)
  if fd < 0 then return nil end
  system.set(fd, TCP, SYNCNT, SYN_RETRIES)
  if not choose_source or choose_source(fd, address) then
    if C.connect(fd, address, #address) == 0 or ffi.errno() == EINPROGRESS then return fd end
  end
  C.close(fd)
end

--- Returns a socket whose connection has begun, or nil. If the next source port is taken, the kernel picks one.
return function(address)
  local fd = address:byte() ~= system.UNIX and begin(address, bind_next_port) or begin(address)
  return fd and new_socket(fd)
end
