-- Takes the callers of one port, and tells their connections where each request goes.
local ffi = require 'ffi'
local matcher = require 'matcher'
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

--- The header of the PROXY protocol, version 2, which tells HAProxy the container's address.
local function proxy_header(address)
  local ip, port = system.ip_of(address), address:sub(3, 4)
  local family = #ip == 4 and 0x11 or 0x21
  return '\r\n\r\n\0\r\nQUIT\n' .. string.char(0x21, family, 0, 2 * #ip + 4) .. ip .. ip .. port .. port
end

function Callers:accept(listener)
  for _ = 1, BURST do
    local fd = C.accept4(listener, nil, nil, system.NONBLOCK + system.CLOEXEC)
    if fd < 0 then
      -- With no descriptor left, the listener would wake the loop without pause. `tend` watches it again.
      if ffi.errno() ~= system.EAGAIN then system.unwatch(listener) end
      return
    end
    self.connections[split_connection(fd, system.make_address(called_ip(fd), self.number), self)] = true
  end
end

--- Each filter has a `pattern` and the port of its `relay`. The first that matches wins.
function Callers:set_filters(filters)
  self.filters = {}
  for index, filter in ipairs(filters) do
    self.filters[index] = { matches = matcher.compile(filter.pattern), relay = filter.relay }
  end
end

function Callers:choose(request)
  -- A request for two hosts is for the container to judge.
  if request:single 'host' == false then return nil end
  local subject = matcher.subject(request)
  for _, filter in ipairs(self.filters) do
    if filter.matches(subject) then return filter.relay end
  end
end

function Callers:count(relay) self.counts[relay or 0] = (self.counts[relay or 0] or 0) + 1 end

function Callers:http2(container) return self.http2_address, proxy_header(container) end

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
    listeners = listeners, number = number, http2_address = http2_address, filters = {}, connections = {}, counts = {},
  }, Callers)
  function self.on_caller(listener) self:accept(listener) end
  self:tend()
  return self
end
