-- A tun device, which hands this program the packets that nft sends to it. It goes when the program ends.
local ffi = require 'ffi'
local system = require 'system'
local C = ffi.C

ffi.cdef [[
int open(const char *, int, ...); int ioctl(int, unsigned long, ...);
struct ifreq { char name[16]; int value; char rest[20]; };
struct link_request {
  uint32_t size; uint16_t type, flags; uint32_t sequence, sender;
  uint16_t family, link_type; uint32_t index, link_flags, changed_flags;
  struct { uint16_t size, type; char text[16]; } name;
  struct { uint16_t size, type; uint32_t value; } numbers[2];
};
]]

local READ_WRITE, TUN, NO_PREFIX, UP = 2, 0x1, 0x1000, 0x1
local TUNSETIFF = 0x400454ca
local NETLINK, SET_LINK, REQUEST_WITH_ANSWER, LINK_NAME, LINK_MTU, LINK_QUEUE = 16, 19, 0x5, 3, 4, 13
-- Packets from loopback are this large. The queue must take a whole window that TCP sends at once.
local MTU, QUEUE_PACKETS = 65535, 8192

local function lacks_ipv6(name)
  local has_address = (system.read '/proc/net/if_inet6' or ''):find '%x %x+ %x+ 00 '
  return has_address and system.read(('/proc/sys/net/ipv6/conf/%s/disable_ipv6'):format(name)) ~= '0\n'
end

--- This speaks rtnetlink(7), since the ioctl for a queue's length is refused under userns-remap.
local function bring_up(name)
  local request = ffi.new('struct link_request', {
    size = ffi.sizeof 'struct link_request', type = SET_LINK, flags = REQUEST_WITH_ANSWER,
    link_flags = UP, changed_flags = UP,
    name = { 20, LINK_NAME, name }, numbers = { { 8, LINK_MTU, MTU }, { 8, LINK_QUEUE, QUEUE_PACKETS } },
  })
  local fd, answer = C.socket(NETLINK, system.DGRAM, 0), ffi.new 'int32_t[64]'
  system.check(C.send(fd, request, request.size, 0), 'ask the kernel')
  C.recv(fd, answer, ffi.sizeof(answer), 0)
  C.close(fd)
  -- The answer has the negative of an error's number after its header.
  ffi.errno(-answer[4])
  system.check(answer[4], 'set up the tun device')
end

local tun = {}

--- Returns the device's descriptor and its name.
function tun.open()
  local fd = system.check(C.open('/dev/net/tun', READ_WRITE + system.NONBLOCK + system.CLOEXEC), 'open /dev/net/tun')
  local request = ffi.new('struct ifreq', 'portside%d', TUN + NO_PREFIX)
  system.check(C.ioctl(fd, TUNSETIFF, request), 'make a tun device')
  local name = ffi.string(request.name)
  bring_up(name)
  if lacks_ipv6(name) then
    system.fail 'the target has IPv6, and needs the sysctl net.ipv6.conf.default.disable_ipv6=0 for a slow link'
  end
  return fd, name
end

--- How many packets came while the device's queue was full.
function tun.dropped(name)
  local line = system.read('/proc/net/dev'):match(name .. ':([^\n]*)')
  return tonumber(line:match('^' .. ('%s*%d+%s'):rep(11) .. '%s*(%d+)'))
end

return tun
