-- Sends whole IP packets on as they are, with a mark by which nft knows them again.
local ffi = require 'ffi'
local system = require 'system'
local C = ffi.C

local RAW, IPPROTO_RAW, UDP, MARK, SEND_BUFFER, EMSGSIZE = 3, 255, 17, 36, 7, 90
local TCP, TCP_FLAGS, RESET, ENETUNREACH = 6, 13, 4, 101

-- Where an IP header of each version has its fields.
local LAYOUTS = {
  [4] = { family = system.INET, protocol = 9, source = 12, ip_size = 4, in_address = 4, address_size = 16 },
  [6] = { family = system.INET6, protocol = 6, source = 8, ip_size = 16, in_address = 8, address_size = 28 },
}

local function layout_of(packet) return LAYOUTS[bit.rshift(packet[0], 4)] end

local function header_size(packet) return packet[0] < 0x60 and 4 * bit.band(packet[0], 15) or 40 end

--- One end of a TCP packet, as /proc/net/tcp writes it. `index` is 0 for the source, and 1 for the destination.
local function listed_end(packet, layout, index)
  local words, text = ffi.cast('uint32_t *', packet + layout.source + index * layout.ip_size), ''
  for word = 0, layout.ip_size / 4 - 1 do text = text .. bit.tohex(words[word], -8) end
  local port = packet + header_size(packet) + 2 * index
  return ('%s:%02X%02X'):format(text, port[0], port[1])
end

--- The container has stopped while this packet was held. The kernel no longer lists a connection that it has reset,
--- so this adds it to the list from which the repair resets the other ends. That list's first line is a heading.
local function note_if_reset(packet, layout)
  if packet[layout.protocol] ~= TCP or bit.band(packet[header_size(packet) + TCP_FLAGS], RESET) == 0 then return end
  local list = assert(io.open(system.SCRATCH .. '/lost-connections', 'a'))
  list:write(('\n0: %s %s 01\n'):format(listed_end(packet, layout, 0), listed_end(packet, layout, 1)))
  list:close()
end

local raw_sender = {}

--- Returns a number for a packet's two ports, or nil if it is the kernel's own chatter on a new device.
function raw_sender.flow_of(packet)
  local protocol = packet[layout_of(packet).protocol]
  if protocol == TCP or protocol == UDP then return ffi.cast('int32_t *', packet + header_size(packet))[0] end
end

--- Returns a function that sends a packet, and tells whether it did.
function raw_sender.new(mark)
  local sockets, to = {}, ffi.new 'uint8_t[28]'

  local function open(family, protocol)
    local fd = system.check(C.socket(family, RAW + system.NONBLOCK + system.CLOEXEC, protocol), 'open a raw socket')
    system.set(fd, system.SOCKET, MARK, mark)
    system.set(fd, system.SOCKET, SEND_BUFFER, 2 ^ 22)
    return fd
  end

  -- The kernel divides a large datagram only if it writes the IP header itself.
  local function send_in_fragments(packet, size, layout)
    local fd, skipped = open(layout.family, UDP), header_size(packet)
    local source = system.make_address(ffi.string(packet + layout.source, layout.ip_size), 0)
    local is_sent = C.bind(fd, source, #source) == 0
      and C.sendto(fd, packet + skipped, size - skipped, 0, to, layout.address_size) >= 0
    C.close(fd)
    return is_sent
  end

  return function(packet, size)
    local layout = layout_of(packet)
    sockets[layout] = sockets[layout] or open(layout.family, IPPROTO_RAW)
    ffi.fill(to, 28)
    to[0] = layout.family
    ffi.copy(to + layout.in_address, packet + layout.source + layout.ip_size, layout.ip_size)
    if C.sendto(sockets[layout], packet, size, 0, to, layout.address_size) >= 0 then return true end
    local errno = ffi.errno()
    if errno == ENETUNREACH then note_if_reset(packet, layout) end
    return errno == EMSGSIZE and packet[layout.protocol] == UDP and send_in_fragments(packet, size, layout)
  end
end

return raw_sender
