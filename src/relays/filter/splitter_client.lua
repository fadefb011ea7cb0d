-- Speaks to the splitter of this network namespace. splitter.lua lists the messages.
local ffi = require 'ffi'
local system = require 'system'
local C = ffi.C

local ANSWER_SECONDS = 30

local client = {
  -- An abstract socket belongs to the network namespace, so every sidecar there finds it.
  ADDRESS = '\1\0\0portside-splitter-1',
}

--- Returns the answer and the open connection, or nothing if there is no splitter.
function client.ask(message)
  local fd = system.connect(client.ADDRESS, system.SEQPACKET)
  if not fd then return end
  C.send(fd, message, #message, system.NOSIGNAL)
  system.await(fd, system.now() + ANSWER_SECONDS)
  local answer = ffi.new 'char[128]'
  local size = C.recv(fd, answer, ffi.sizeof(answer), system.DONTWAIT)
  if size > 0 then return ffi.string(answer, size), fd end
  C.close(fd)
end

--- Returns a function that joins the splitter unless that is done, and tells whether it is. Call it
--- regularly, since a splitter that has died is replaced.
function client.member(description)
  local is_joined = false
  return function()
    if is_joined then return true end
    local _, fd = client.ask('join ' .. description)
    is_joined = fd ~= nil
    if fd then system.watch_end(fd, function() is_joined = false end) end
    return is_joined
  end
end

return client
