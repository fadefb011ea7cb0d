-- A stream socket that tasks read and write as if it blocked. A task that uses a closed socket never resumes.
local ffi = require 'ffi'
local system = require 'system'
local C = ffi.C

ffi.cdef 'int shutdown(int, int);'

local EVENTS = system.READABLE + system.WRITABLE + 2 ^ 31 -- The last is EPOLLET.
local TCP, NODELAY, SHUT_WR, POLLERR = 6, 1, 1, 8
local EPIPE, EISCONN, EALREADY, EINPROGRESS = 32, 106, 114, 115
local READS_PER_TURN = 16

local piece = ffi.new 'char[65536]'

local Socket = {}
Socket.__index = Socket

local function abandon_task() system.suspend(function() end) end

--- `role` is 'reader' or 'writer'.
function Socket:wait(role)
  self.reads = 0
  system.suspend(function(wake) self[role] = wake end)
end

function Socket:wake(role)
  local wake = self[role]
  self[role] = nil
  if wake and self.fd then wake() end
end

function Socket:has_error()
  local asked = ffi.new('struct pollfd', self.fd, 0)
  return C.poll(asked, 1, 0) > 0 and bit.band(asked.happened, POLLERR) ~= 0
end

function Socket:watch()
  system.unwatch(self.fd)
  system.watch(self.fd, function()
    if not self.reader and self.on_error and self:has_error() then return self.on_error() end
    self:wake 'reader'
    self:wake 'writer'
  end, EVENTS)
end

--- Waits until a connection that was begun is made, and returns whether it was.
function Socket:await_connection(address)
  while C.connect(self.fd, address, #address) ~= 0 do
    local errno = ffi.errno()
    if errno ~= EALREADY and errno ~= EINPROGRESS then return errno == EISCONN end
    self:wait 'writer'
  end
  return true
end

--- Waits for unread bytes. Returns false at the end of the stream, or if `interrupt` was called.
--- What was written to `sink` is sent before any wait, so nothing is held back.
function Socket:fill()
  while true do
    if not self.fd then abandon_task() end
    if self.at <= #self.data then return true end
    if self.sink then self.sink:flush() end
    if not self.fd then abandon_task() end
    if self.has_ended then return false end
    if self.is_interrupted then
      self.is_interrupted = false
      return false
    end
    self.data, self.at, self.reads = '', 1, self.reads + 1
    if self.reads > READS_PER_TURN then
      -- Watching anew brings a new event, after the other sockets have had their turn.
      self:watch()
      self:wait 'reader'
    end
    local size = C.recv(self.fd, piece, ffi.sizeof(piece), 0)
    if size > 0 then
      self.data = ffi.string(piece, size)
    elseif size < 0 and ffi.errno() == system.EAGAIN then
      self:wait 'reader'
    else
      self.has_ended, self.is_reset = true, self.is_reset or size < 0
    end
  end
end

function Socket:interrupt()
  self.is_interrupted = true
  self:wake 'reader'
end

--- Matches a pattern against the bytes that have arrived, and leaves them unread.
function Socket:peek(pattern) return self.data:match(pattern, self.at) end

--- Returns up to `limit` bytes, or nil where `fill` returns false.
function Socket:read(limit)
  if not self:fill() then return nil end
  local text = self.data:sub(self.at, math.min(self.at + limit - 1, #self.data))
  self.at = self.at + #text
  return text
end

--- Returns a line, and whether it is whole. It is not if the stream ended or `limit` bytes came first.
function Socket:read_line(limit)
  local parts
  while limit > 0 and self:fill() do
    local newline = self.data:find('\n', self.at, true)
    local part = self:read(math.min(limit, newline and newline - self.at + 1 or limit))
    local is_whole = part:byte(-1) == 10
    if is_whole and not parts then return part, true end
    parts = parts or {}
    parts[#parts + 1], limit = part, limit - #part
    if is_whole then return table.concat(parts), true end
  end
  return table.concat(parts or {}), false
end

function Socket:write(text) self.unsent[#self.unsent + 1] = text end

--- Sends what was written. If the peer takes no more, it calls `on_broken`.
function Socket:flush()
  if #self.unsent == 0 then return end
  local text, sent = table.concat(self.unsent), 0
  self.unsent = {}
  while sent < #text do
    if not self.fd then abandon_task() end
    local size = C.send(self.fd, ffi.cast('const char *', text) + sent, #text - sent, system.NOSIGNAL)
    local errno = ffi.errno()
    if size >= 0 then
      sent = sent + size
    elseif errno == system.EAGAIN then
      self:wait 'writer'
    else
      -- The kernel reports a reset only once, so the reader would take it for a clean end.
      self.is_reset = self.is_reset or errno ~= EPIPE
      self.on_broken()
      abandon_task()
    end
  end
end

function Socket:half_close()
  self:flush()
  if self.fd then C.shutdown(self.fd, SHUT_WR) end
end

function Socket:reset()
  if self.fd then system.close(self.fd) end
  self.fd = nil
end

function Socket:close()
  if self.fd then system.reset_on_close(self.fd, false) end
  self:reset()
end

--- Takes over a descriptor that does not block. If this program is killed, the peer gets a reset.
return function(fd)
  local self = setmetatable({ fd = fd, data = '', at = 1, reads = 0, unsent = {} }, Socket)
  system.set(fd, TCP, NODELAY, 1)
  system.reset_on_close(fd, true)
  self:watch()
  return self
end
