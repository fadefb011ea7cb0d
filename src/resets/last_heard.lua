-- Asks the kernel when a TCP socket last got a packet from its peer. sock_diag(7) has the format.
local ffi = require 'ffi'
local system = require 'system'
local C = ffi.C

ffi.cdef [[
struct diag_request {
  uint32_t size; uint16_t type, flags; uint32_t sequence, sender;
  uint8_t family, protocol, extensions, padding; uint32_t states;
  uint8_t ports[4], source[16], destination[16]; uint32_t interface, cookie[2];
};
]]

local NETLINK, SOCK_DIAG, BY_FAMILY, REQUEST, TCP, ANY = 16, 4, 20, 1, 6, 0xffffffff
local TCP_INFO, FIRST_ATTRIBUTE, LAST_DATA, LAST_ACK, REALTIME = 2, 88, 56, 60, 0

local answer = ffi.new 'char[4096]'
local function number_at(type, at) return ffi.cast(type .. ' *', answer + at)[0] end

local function ask(own_ip, remote_ip, ports)
  local request = ffi.new('struct diag_request', {
    size = ffi.sizeof 'struct diag_request', type = BY_FAMILY, flags = REQUEST,
    family = #own_ip == 4 and system.INET or system.INET6, protocol = TCP,
    extensions = 2 ^ (TCP_INFO - 1), states = ANY, cookie = { ANY, ANY },
  })
  ffi.copy(request.ports, ports, 4)
  ffi.copy(request.source, own_ip, #own_ip)
  ffi.copy(request.destination, remote_ip, #remote_ip)
  local fd = C.socket(NETLINK, system.DGRAM, SOCK_DIAG)
  C.send(fd, request, request.size, 0)
  local size = C.recv(fd, answer, ffi.sizeof(answer), system.DONTWAIT)
  C.close(fd)
  return size > 0 and number_at('uint16_t', 4) == BY_FAMILY and size or 0
end

--- Returns the time in ms since 1970, or nil if the kernel does not tell. `ports` has both as sent, the own first.
return function(own_ip, remote_ip, ports)
  local size, at = ask(own_ip, remote_ip, ports), FIRST_ATTRIBUTE
  while at + LAST_ACK < size do
    if number_at('uint16_t', at + 2) == TCP_INFO then
      local now = ffi.new 'long[2]'
      C.clock_gettime(REALTIME, now)
      local silence = math.min(number_at('uint32_t', at + LAST_DATA), number_at('uint32_t', at + LAST_ACK))
      return 1000 * tonumber(now[0]) + tonumber(now[1]) / 1e6 - silence
    end
    at = at + 4 * math.ceil(number_at('uint16_t', at) / 4)
  end
end
