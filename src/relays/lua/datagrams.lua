-- Receives clients' datagrams on a listening socket, and answers from the address that each called.
local ffi = require 'ffi'
local system = require 'system'
local C = ffi.C

local datagrams = { SIZE = 65536 }
--- What `receive` has read.
datagrams.data = ffi.new('uint8_t[?]', datagrams.SIZE)

local name, control = ffi.new 'char[128]', ffi.new 'struct cmsghdr'
local parts = ffi.new 'struct iovec[1]'
local message = ffi.new('struct msghdr', nil, 0, parts, 1)

--- Returns the size and the client, or nil if nothing waits. A client's `key` is the same for all its datagrams.
function datagrams.receive(listener)
  parts[0].base, parts[0].size = datagrams.data, datagrams.SIZE
  message.name, message.name_size, message.control, message.control_size = name, 128, control, 64
  local size = C.recvmsg(listener, message, 0)
  if size < 0 then return nil end
  -- The packet's info names the address that was called. Sent back with no interface, it makes that the source.
  control.data[control.level == 0 and 0 or 4] = 0
  local address, called = ffi.string(name, message.name_size), ffi.string(control, message.control_size)
  return size, { key = listener .. ' ' .. address .. called, listener = listener, address = address, called = called }
end

function datagrams.reply(client, bytes, size)
  parts[0].base, parts[0].size = bytes, size
  message.name, message.name_size = client.address, #client.address
  message.control, message.control_size = client.called, #client.called
  if C.sendmsg(client.listener, message, 0) < 0 and ffi.errno() ~= system.EAGAIN then
    -- A broadcast address cannot be a source.
    message.control, message.control_size = nil, 0
    C.sendmsg(client.listener, message, 0)
  end
end

return datagrams
