-- One TCP connection of the tunnel. Each direction has its own window and its own end.
local buffer = require 'string.buffer'
local ffi = require 'ffi'
local routes = require 'routes'
local stream = require 'stream'
local system = require 'system'
local C = ffi.C

ffi.cdef 'int shutdown(int, int);'

local ERROR, TCP, NODELAY, SHUT_WRITING = 4, 6, 1, 1
local EPIPE, EINPROGRESS = 32, 115
local CONNECT_SECONDS = 10
-- No container gets another's address in less time than this.
local PROMPT_SECONDS = 0.1
-- What may wait for all slow servers together.
local MOST_WAITING = 128 * 1048576

local waiting_bytes = 0

local Channel = {}
Channel.__index = Channel

--- Resets the socket, which tells the server that what it got is not whole.
function Channel:abort()
  self.is_closed = true
  if self.fd then system.close(self.fd) end
  waiting_bytes = waiting_bytes - #self.unwritten
  self.unwritten:free()
  self.on_close()
end

--- Closes the socket in good order, so the kernel still delivers what it holds.
function Channel:close()
  system.reset_on_close(self.fd, false)
  self:abort()
end

function Channel:reset()
  self:abort()
  stream.send(self.number, stream.RESET)
end

function Channel:wants_to_read() return not self.has_sent_end and self.credit > 0 and not stream.is_congested() end

--- Passes the client's end on, closes what is done, and else waits for what is next.
function Channel:resume()
  if self.is_closed or not self.is_connected then return end
  if self.has_received_end and #self.unwritten == 0 and not self.is_shut_down then
    self.is_shut_down = true
    C.shutdown(self.fd, SHUT_WRITING)
  end
  if self.has_sent_end and self.is_shut_down then return self:close() end
  if self.has_sent_end and self.is_unheard then return self:reset() end
  local events = (self:wants_to_read() and system.READABLE or 0) + (#self.unwritten > 0 and system.WRITABLE or 0)
  system.watch(self.fd, self.on_event, events)
end

--- Returns how many of the bytes are dealt with, or nil if the channel was reset.
function Channel:write(bytes, size)
  local written = C.send(self.fd, bytes, size, system.NOSIGNAL)
  if written < 0 then
    local errno = ffi.errno()
    if errno == system.EAGAIN then return 0 end
    if errno ~= EPIPE then return self:reset() end
    -- The server has hung up in good order, so its answer is still passed on.
    self.is_unheard, written = true, size
  end
  self.delivered = self.delivered + written
  if self.delivered >= stream.WINDOW / 4 then
    local amount = self.delivered
    self.allowance, self.delivered = self.allowance + amount, 0
    stream.send(self.number, stream.CREDIT, ffi.new('uint32_t[1]', amount), 4)
  end
  return written
end

function Channel:write_backlog()
  local written = self:write(self.unwritten:ref())
  if not written then return end
  waiting_bytes = waiting_bytes - written
  self.unwritten:skip(written)
  if #self.unwritten == 0 then self.unwritten:free() end
end

function Channel:read()
  local size, errno = stream.send_from(self.fd, self.number, stream.DATA, math.min(self.credit, stream.MAX_DATA_SIZE))
  if size > 0 then
    self.credit = self.credit - size
  elseif size == 0 then
    self.has_sent_end = true
    stream.send(self.number, stream.END)
  elseif errno ~= system.EAGAIN then
    self:reset()
  end
end

function Channel:serve()
  if #self.unwritten > 0 then self:write_backlog() end
  if not self.is_closed and self:wants_to_read() then self:read() end
  self:resume()
end

function Channel:deliver(bytes, size)
  self.allowance = self.allowance - size
  if self.allowance < 0 then stream.refuse 'it has more data than was allowed' end
  local written = 0
  if self.is_connected and #self.unwritten == 0 then written = self:write(bytes, size) end
  if not written or written == size then return end
  if waiting_bytes > MOST_WAITING then return self:reset() end
  self.unwritten:putcdata(bytes + written, size - written)
  waiting_bytes = waiting_bytes + size - written
end

function Channel:receive(type, payload, size)
  if type == stream.CREDIT then
    self.credit = self.credit + ffi.cast('uint32_t *', payload)[0]
    if self.credit > stream.WINDOW then stream.refuse 'it gives credit for more than was sent' end
  elseif type == stream.DATAGRAM or self.has_received_end then
    stream.refuse(('type %d does not belong to this connection'):format(type))
  elseif type == stream.DATA then
    self:deliver(payload, size)
  else
    self.has_received_end = true
  end
  self:resume()
end

--- This program may be killed at any moment, so a socket ends in a reset unless `close` says otherwise.
local function prepare(fd)
  system.set(fd, TCP, NODELAY, 1)
  system.reset_on_close(fd, true)
end

--- In a task, returns a socket that is connected to the address, or nil.
local function call(address)
  local fd = system.socket(address, system.STREAM + system.NONBLOCK)
  if fd < 0 then return nil end
  prepare(fd)
  if C.connect(fd, address, #address) == 0 then return fd end
  if ffi.errno() == EINPROGRESS then
    local deadline = system.now() + CONNECT_SECONDS
    system.await(fd, deadline, system.WRITABLE)
    if system.get(fd, system.SOCKET, ERROR) == 0 and system.now() < deadline then return fd end
  end
  C.close(fd)
end

local function call_route(route)
  for _, address in ipairs(routes.recent_addresses(route)) do
    local began = system.now()
    local fd = call(address)
    if fd and (system.now() - began < PROMPT_SECONDS or not routes.has_left(route, address)) then return fd end
    if fd then C.close(fd) end
  end
end

function Channel:connect(route)
  local fd = call_route(route)
  if not fd and #route.addresses > 0 then
    -- The server may have moved to another address since it was looked for.
    route.good_until = 0
    fd = call_route(route)
  end
  if self.is_closed then return fd and C.close(fd) end
  if not fd then return self:reset() end
  self.fd, self.is_connected = fd, true
  self:serve()
end

--- Carries a connection to the route's destination.
function Channel:call(route) system.start_task(function() self:connect(route) end) end

--- Carries the connection of a caller, whose first bytes may be there already.
function Channel:adopt(fd)
  prepare(fd)
  self.fd, self.is_connected = fd, true
  self:serve()
end

return function(number, on_close)
  local self = setmetatable({
    number = number, on_close = on_close, unwritten = buffer.new(),
    -- How much more Portside has room for, how much more it may send, and what it has no credit for yet.
    credit = stream.WINDOW, allowance = stream.WINDOW, delivered = 0,
  }, Channel)
  function self.on_event() self:serve() end
  return self
end
