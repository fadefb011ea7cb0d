-- Asks the kernel for how long a TCP socket has been silent. sock_diag(7) has the format.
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
local TCP_INFO, FIRST_ATTRIBUTE, LAST_SENT, LAST_RECEIVED, LAST_ACK = 2, 88, 48, 56, 60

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

--- Returns the ms since a connection of tcp_table.lua last sent data, got data and got an acknowledgement.
--- Returns nothing if the kernel does not tell.
return function(connection)
  local ports = system.two_bytes(connection.port) .. system.two_bytes(connection.remote_port)
  local size, at = ask(connection.ip, connection.remote_ip, ports), FIRST_ATTRIBUTE
  while at + LAST_ACK < size do
    if number_at('uint16_t', at + 2) == TCP_INFO then
      local function since(event) return number_at('uint32_t', at + event) end
      return since(LAST_SENT), since(LAST_RECEIVED), since(LAST_ACK)
    end
    at = at + 4 * math.ceil(number_at('uint16_t', at) / 4)
  end
end
