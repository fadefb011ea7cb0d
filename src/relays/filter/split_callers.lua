-- Takes the callers of one port, and holds the rules that their connections follow.
local ffi = require 'ffi'
local rules = require 'rules'
local split_connection = require 'split_connection'
local system = require 'system'
local C = ffi.C

ffi.cdef 'int getsockname(int, void *, uint32_t *);'

local IP, IPV6, ORIGINAL_DESTINATION = 0, 41, 80
local BURST = 64

local Callers = {}
Callers.__index = Callers

--- The IP address that the caller called, before nft diverted it.
local function called_ip(fd)
  local address, size = ffi.new 'char[28]', ffi.new('uint32_t[1]', 28)
  C.getsockname(fd, address, size)
  C.getsockopt(fd, address[0] == system.INET and IP or IPV6, ORIGINAL_DESTINATION, ffi.cast('int *', address), size)
  return system.ip_of(ffi.string(address, size[0]))
end

--- The header of the PROXY protocol, version 2, which tells HAProxy who called which address.
local function proxy_header(caller, container)
  local ip, port = system.ip_of(container), container:sub(3, 4)
  local family = #ip == 4 and 0x11 or 0x21
  return '\r\n\r\n\0\r\nQUIT\n' .. string.char(0x21, family, 0, 2 * #ip + 4) .. caller.ip .. ip .. port .. port
end

local peer, peer_size = ffi.new 'char[28]', ffi.new 'uint32_t[1]'

function Callers:accept(listener)
  for _ = 1, BURST do
    peer_size[0] = ffi.sizeof(peer)
    local fd = C.accept4(listener, peer, peer_size, system.NONBLOCK + system.CLOEXEC)
    if fd < 0 then
      -- With no descriptor left, the listener would wake the loop without pause. `tend` watches it again.
      if ffi.errno() ~= system.EAGAIN then system.unwatch(listener) end
      return
    end
    local caller = { ip = system.ip_of(ffi.string(peer, peer_size[0])) }
    self.connections[split_connection(fd, caller, system.make_address(called_ip(fd), self.number), self)] = true
  end
end

--- `port_rules` is from rules.lua. An open connection follows them from its next request on.
function Callers:set_rules(port_rules) self.rules = port_rules end

function Callers:count(relay) self.counts[relay or 0] = (self.counts[relay or 0] or 0) + 1 end

function Callers:http2(caller, container) return self.http2_address, proxy_header(caller, container) end

--- Takes no more callers, and closes each connection once it is idle.
function Callers:stop()
  for _, listener in ipairs(self.listeners) do system.close(listener) end
  self.listeners, self.is_stopped = {}, true
end

--- Call it regularly. Returns whether any connection is open.
function Callers:tend()
  for _, listener in ipairs(self.listeners) do system.watch(listener, self.on_caller) end
  local now = system.now()
  for connection in pairs(self.connections) do
    if not connection.is_finished then connection:tend(now, self.is_stopped) end
    if connection.is_finished then self.connections[connection] = nil end
  end
  return next(self.connections) ~= nil
end

--- `number` is the container's port, and `http2_address` is where HAProxy listens.
return function(listeners, number, http2_address)
  local self = setmetatable({
    listeners = listeners, number = number, http2_address = http2_address,
    rules = rules.new {}, connections = {}, counts = {},
  }, Callers)
  function self.on_caller(listener) self:accept(listener) end
  self:tend()
  return self
end
