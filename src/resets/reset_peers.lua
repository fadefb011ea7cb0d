-- reset_peers FIRST_RELAY_PORT CONNECTION...: resets connections of this network namespace whose other end
-- has lost its network, and so can never close them. Each is written ADDRESS,PORT,REMOTE_ADDRESS,REMOTE_PORT,SINCE
-- as that other end knew it. Where a caller was diverted to a relay, the two ends disagree about one port.
-- SINCE is empty, or the time in ms at which the container started that has the remote address now.
--
-- Only the kernel knows a connection's sequence numbers. So each socket gets a stray ACK, which it answers
-- with its numbers, and an nft rule turns that answer into a reset.
local ffi = require 'ffi'
local last_heard = require 'last_heard'
local nft_table = require 'nft_table'
local system = require 'system'
local C = ffi.C

ffi.cdef 'long sendto(int, const char *, size_t, int, const char *, uint32_t);'

local RAW, IPPROTO_RAW, TCP, HOP_LIMIT = 3, 255, 6, 64
local TCP_HEADER_SIZE, ACK = 20, 0x10
local CLOCK_TICK_MS = 10

local function two_bytes(number) return string.char(math.floor(number / 256), number % 256) end

local function ip_of(text) return system.ip_of(system.parse_address(text, 0)) end

--- The bytes of an address in /proc/net, which has them in little-endian words.
local function ip_of_hex(hex)
  local words = hex:gsub('^0000000000000000FFFF0000', '')
  local swapped = words:gsub('(..)(..)(..)(..)', '%4%3%2%1')
  return (swapped:gsub('..', function(byte) return string.char(tonumber(byte, 16)) end))
end

local function find_connections(first_relay_port, ...)
  local wanted, found = {}, {}
  local function key(address, port, remote, remote_port) return table.concat({ address, port, remote, remote_port }) end
  for _, argument in ipairs { ... } do
    local address, port, remote, remote_port, since = argument:match '^(.+),(%d+),(.+),(%d+),(%d*)$'
    local ends, own_ip, remote_ip = { address, remote, since = tonumber(since) }, ip_of(address), ip_of(remote)
    wanted[key(own_ip, port, remote_ip, remote_port)] = ends
    wanted[key(own_ip, 'relay', remote_ip, remote_port)] = ends
    if tonumber(remote_port) >= first_relay_port then wanted[key(own_ip, port, remote_ip, 'relay')] = ends end
  end
  local tables = system.read '/proc/net/tcp' .. (system.read '/proc/net/tcp6' or '')
  local listens = {}
  for port_hex in tables:gmatch ':(%x+) 0+:0000 0A ' do listens[tonumber(port_hex, 16)] = true end
  -- A splitter keeps its connections after it has stopped listening, so a port that no caller gets is a server's too.
  local last_caller_port = tonumber(system.read('/proc/sys/net/ipv4/ip_local_port_range'):match '(%d+)%s*$')
  for own_hex, port_hex, remote_hex, remote_port_hex in tables:gmatch '%d: (%x+):(%x+) (%x+):(%x+) ' do
    local own_ip, port = ip_of_hex(own_hex), tonumber(port_hex, 16)
    local remote_ip, remote_port = ip_of_hex(remote_hex), tonumber(remote_port_hex, 16)
    local is_server = listens[port] or port > last_caller_port
    -- A caller's port tells its connection from all others, and a server's does not.
    local ends = wanted[key(own_ip, port, remote_ip, remote_port)]
      or not is_server and wanted[key(own_ip, port, remote_ip, 'relay')]
      or is_server and port >= first_relay_port and wanted[key(own_ip, 'relay', remote_ip, remote_port)]
    -- A caller may have used the port again, for a connection to the container that has the address now.
    local heard = ends and ends.since and last_heard(own_ip, remote_ip, two_bytes(port) .. two_bytes(remote_port))
    if ends and not (heard and heard > ends.since + CLOCK_TICK_MS) then
      found[#found + 1] = { address = ends[1], port = port, remote = ends[2], remote_port = remote_port }
    end
  end
  return found
end

local function checksum(bytes)
  local sum = 0
  for at = 1, #bytes, 2 do sum = sum + bytes:byte(at) * 256 + bytes:byte(at + 1) end
  return two_bytes(0xffff - sum % 0xffff)
end

--- An IP packet from the remote end, with sequence numbers that are all but surely wrong.
local function stray_ack(connection)
  local ends = ip_of(connection.remote) .. ip_of(connection.address)
  local start = two_bytes(connection.remote_port) .. two_bytes(connection.port) .. ('\0'):rep(8)
    .. string.char(TCP_HEADER_SIZE * 4, ACK, 0, 0)
  local segment = start .. checksum(ends .. two_bytes(TCP) .. two_bytes(TCP_HEADER_SIZE) .. start) .. '\0\0'
  -- The kernel fills in an IPv4 header's length and checksum.
  if #ends == 8 then return '\x45' .. ('\0'):rep(7) .. string.char(HOP_LIMIT, TCP, 0, 0) .. ends .. segment end
  return '\x60\0\0\0' .. two_bytes(#segment) .. string.char(TCP, HOP_LIMIT) .. ends .. segment
end

--- The stray ACKs go untracked, since the kernel would translate one that is for a relay's port.
local function table_for(name, connections)
  local untracked, resets = {}, {}
  for index, each in ipairs(connections) do
    local remote = (each.address:find ':' and 'ip6 %s ' or 'ip %s ') .. each.remote .. ' tcp sport %d tcp dport %d'
    untracked[index] = remote:format('saddr', each.remote_port, each.port) .. ' notrack;'
    resets[index] = remote:format('daddr', each.port, each.remote_port) .. ' reject with tcp reset;'
  end
  local chain = 'chain %s { type filter hook output priority %d; %s };'
  return ('table inet %s { flags owner; %s %s }\n'):format(name,
    chain:format('stray', -300, table.concat(untracked, ' ')), chain:format('answer', 0, table.concat(resets, ' ')))
end

local connections = find_connections(tonumber(arg[1]), select(2, ...))
if #connections > 0 then
  local name = 'portside_reset_' .. system.instance
  local nft = nft_table.hold(name, table_for(name, connections))
  for _, connection in ipairs(connections) do
    local packet, to = stray_ack(connection), system.parse_address(connection.address, 0)
    local fd = system.check(C.socket(to:byte(), RAW, IPPROTO_RAW), 'open a raw socket')
    system.check(C.sendto(fd, packet, #packet, 0, to, #to), 'send a packet to ' .. connection.address)
    C.close(fd)
  end
  -- A socket that its owner was using just then answers a moment later.
  C.usleep(50000)
  nft:close()
end
print 'done'
