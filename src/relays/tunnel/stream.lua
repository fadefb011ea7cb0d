-- The tunnel's stream, on standard input and output. src/tunnel/frames.ts describes its frames.
local buffer = require 'string.buffer'
local ffi = require 'ffi'
local system = require 'system'
local C = ffi.C

ffi.cdef [[
struct frame { uint32_t channel, type_and_size; };
long read(int, void *, size_t); long write(int, const void *, size_t);
]]

local INPUT, OUTPUT, HEADER_SIZE = 0, 1, 8
local SETFL, SETPIPE_SIZE = 4, 1031
-- Past this, no socket is read until the stream has caught up.
local MOST_BACKLOG = 1048576
local BATCH_SIZE = 32768

local stream = {
  HEARTBEAT = 1, OPEN_TCP = 2, OPEN_UDP = 3, DATA = 4, DATAGRAM = 5, CREDIT = 6, END = 7, RESET = 8,
  MAX_DATA_SIZE = 262144, MAX_DATAGRAM_SIZE = 65535, WINDOW = 1048576,
}
local LARGEST_PAYLOAD = { 0, 512, 512, stream.MAX_DATA_SIZE, stream.MAX_DATAGRAM_SIZE, 4, 0, 0 }

local input, output = buffer.new(), buffer.new()
local header_pointer = ffi.typeof 'struct frame *'
local is_congested, on_room = false, nil

function stream.refuse(problem) system.fail('the tunnel got a bad frame: ' .. problem) end

--- Ends the program. If the namespace has lost its network, the resets of its sockets go nowhere. So it leaves
--- a list of them, from which the repair resets their other ends.
function stream.finish()
  if not (system.read '/proc/net/route' or ''):find '\n.' then
    local list = assert(io.open(system.SCRATCH .. '/lost-connections', 'a'))
    list:write(system.read '/proc/net/tcp' or '', system.read '/proc/net/tcp6' or '')
    list:close()
  end
  os.exit(0)
end

function stream.is_congested() return is_congested end

local on_writable

local function flush()
  local written = tonumber(C.write(OUTPUT, output:ref()))
  if written < 0 and ffi.errno() ~= system.EAGAIN then stream.finish() end
  if written > 0 then output:skip(written) end
  is_congested = is_congested or #output > MOST_BACKLOG
  system.watch(OUTPUT, on_writable, (#output > 0 or is_congested) and system.WRITABLE or 0)
end

--- Congestion ends only here, so that no channel is resumed in the middle of its own work.
function on_writable()
  local has_room = is_congested and #output <= MOST_BACKLOG
  if has_room then is_congested = false end
  flush()
  if has_room then on_room() end
end

local function commit(start, channel, type, size)
  local header = ffi.cast(header_pointer, start)
  header.channel, header.type_and_size = channel, type + size * 256
  output:commit(HEADER_SIZE + size)
  if #output >= BATCH_SIZE then flush() end
end

--- Each write wakes the shim and the engine, so the small frames of one round of events go out together.
function stream.flush()
  if #output > 0 then flush() end
end

function stream.send(channel, type, payload, size)
  local start = output:reserve(HEADER_SIZE + (size or 0))
  if payload then ffi.copy(start + HEADER_SIZE, payload, size) end
  commit(start, channel, type, size or 0)
end

--- Sends what a socket has, with no copy in between. Returns its size, and the error's number if that is negative.
function stream.send_from(fd, channel, type, most)
  local start = output:reserve(HEADER_SIZE + most)
  local size = C.recv(fd, start + HEADER_SIZE, most, 0)
  local errno = ffi.errno()
  -- An empty datagram is one too, but an empty read of a connection is its end.
  if size > 0 or (size == 0 and type == stream.DATAGRAM) then commit(start, channel, type, size) end
  return size, errno
end

local function read_frames(on_frame)
  while #input >= HEADER_SIZE do
    local start = input:ref()
    local header = ffi.cast(header_pointer, start)
    local type, size = header.type_and_size % 256, math.floor(header.type_and_size / 256)
    if not LARGEST_PAYLOAD[type] then stream.refuse('there is no type ' .. type) end
    if size > LARGEST_PAYLOAD[type] or (type == stream.CREDIT and size < 4) then
      stream.refuse(('type %d cannot have %d bytes'):format(type, size))
    end
    if #input < HEADER_SIZE + size then return end
    on_frame(header.channel, type, start + HEADER_SIZE, size)
    input:skip(HEADER_SIZE + size)
  end
end

--- `on_frame` gets a pointer to the payload, which is good until it returns. `on_drained` is called when
--- the stream is no longer congested. The program ends with the stream.
function stream.start(on_frame, on_drained)
  on_room = on_drained
  for _, fd in ipairs { INPUT, OUTPUT } do
    C.fcntl(fd, SETFL, system.NONBLOCK)
    C.fcntl(fd, SETPIPE_SIZE, 1048576)
  end
  stream.heard_at = system.now()
  system.watch(INPUT, function()
    local size = tonumber(C.read(INPUT, input:reserve(stream.MAX_DATA_SIZE)))
    if size < 0 and ffi.errno() == system.EAGAIN then return end
    if size <= 0 then stream.finish() end
    stream.heard_at = system.now()
    input:commit(size)
    read_frames(on_frame)
  end)
end

return stream
