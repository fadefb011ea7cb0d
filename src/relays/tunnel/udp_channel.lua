-- One UDP flow of the tunnel, with one socket toward the destination.
local ffi = require 'ffi'
local new_flow_table = require 'flow_table'
local routes = require 'routes'
local stream = require 'stream'
local system = require 'system'
local C = ffi.C

local RCVBUF, BURST = 8, 64
-- Of the datagrams of all flows that wait for their destination to be looked up.
local MOST_WAITING = 2 * 1048576
local DATAGRAM_OVERHEAD = 64

local waiting_bytes = 0

local Channel = {}
Channel.__index = Channel

function Channel:release()
  self.is_closed = true
  if self.fd then system.close(self.fd) end
  self.on_close()
end

-- Portside's end limits the number of these flows.
local flows = new_flow_table(math.huge, function(channel)
  channel:release()
  stream.send(channel.number, stream.RESET)
end)

function Channel:abort()
  flows:remove(self)
  self:release()
end

--- While the stream is congested, replies wait in the kernel, which drops those that it has no room for.
function Channel:resume()
  if self.fd then system.watch(self.fd, self.on_event, stream.is_congested() and 0 or system.READABLE) end
end

function Channel:forward_replies()
  for _ = 1, BURST do
    if stream.is_congested() then return self:resume() end
    local size, errno = stream.send_from(self.fd, self.number, stream.DATAGRAM, stream.MAX_DATAGRAM_SIZE)
    if size < 0 then return errno ~= system.EAGAIN and routes.doubt(self.route) end
    flows:touch(self)
  end
end

function Channel:send(datagram, address)
  if self.is_closed or not address then return end
  if address ~= self.address or not self.fd then
    if self.fd then system.close(self.fd) end
    self.address = address
    self.fd = system.connect(address, system.DGRAM + system.NONBLOCK, function(fd)
      return system.set(fd, system.SOCKET, RCVBUF, 2097152)
    end)
    self:resume()
  end
  if self.fd and C.send(self.fd, datagram, #datagram, 0) < 0 then
    -- The error may be that of an earlier datagram.
    routes.doubt(self.route)
    C.send(self.fd, datagram, #datagram, 0)
  end
end

function Channel:receive(type, payload, size)
  if type ~= stream.DATAGRAM then stream.refuse(('type %d does not belong to a UDP flow'):format(type)) end
  flows:touch(self)
  if waiting_bytes > MOST_WAITING then return end
  local datagram, cost = ffi.string(payload, size), size + DATAGRAM_OVERHEAD
  waiting_bytes = waiting_bytes + cost
  routes.with_recent_addresses(self.route, function(addresses)
    waiting_bytes = waiting_bytes - cost
    self:send(datagram, addresses[1])
  end)
end

local udp_channel = {}

function udp_channel.new(number, route, on_close)
  local self = setmetatable({ number = number, route = route, on_close = on_close }, Channel)
  function self.on_event() self:forward_replies() end
  return flows:add(number, self)
end

--- Closes the channels that have been silent for too long. Call it regularly.
function udp_channel.expire(now) flows:expire(now) end

return udp_channel
