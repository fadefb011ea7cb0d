-- Makes a TCP socket of this namespace send a packet, which an nft rule can turn into a reset. Only the kernel
-- knows a connection's sequence numbers, and it answers an ACK that has wrong ones with the right ones.
-- It does so at most twice a second.
local ffi = require 'ffi'
local system = require 'system'
local C = ffi.C

local RAW, IPPROTO_RAW, TCP, HOP_LIMIT, MARK = 3, 255, 6, 64, 36
local TCP_HEADER_SIZE, ACK = 20, 0x10
local two_bytes = system.two_bytes

local function checksum(bytes)
  local sum = 0
  for at = 1, #bytes, 2 do sum = sum + bytes:byte(at) * 256 + bytes:byte(at + 1) end
  return two_bytes(0xffff - sum % 0xffff)
end

--- An IP packet from the remote end, with sequence numbers that are all but surely wrong.
local function packet_for(connection)
  local ends = connection.remote_ip .. connection.ip
  local start = two_bytes(connection.remote_port) .. two_bytes(connection.port) .. ('\0'):rep(8)
    .. string.char(TCP_HEADER_SIZE * 4, ACK, 0, 0)
  local segment = start .. checksum(ends .. two_bytes(TCP) .. two_bytes(TCP_HEADER_SIZE) .. start) .. '\0\0'
  -- The kernel fills in an IPv4 header's length and checksum.
  if #ends == 8 then return '\x45' .. ('\0'):rep(7) .. string.char(HOP_LIMIT, TCP, 0, 0) .. ends .. segment end
  return '\x60\0\0\0' .. two_bytes(#segment) .. string.char(TCP, HOP_LIMIT) .. ends .. segment
end

--- `connection` is from tcp_table.lua, and `mark` is the packet's. Returns a negative number if it was not sent.
return function(connection, mark)
  local packet, to = packet_for(connection), system.make_address(connection.ip, 0)
  local fd = system.check(C.socket(to:byte(), RAW, IPPROTO_RAW), 'open a raw socket')
  if mark then system.set(fd, system.SOCKET, MARK, mark) end
  local size = C.sendto(fd, packet, #packet, 0, to, #to)
  C.close(fd)
  return size
end
