-- A tun device, which hands this program the packets that nft sends to it. It goes when the program ends.
local ffi = require 'ffi'
local system = require 'system'
local C = ffi.C

ffi.cdef [[
int open(const char *, int, ...); int ioctl(int, unsigned long, ...);
struct ifreq { char name[16]; int value; char rest[20]; };
]]

local READ_WRITE, TUN, NO_PREFIX, UP = 2, 0x1, 0x1000, 0x1
local TUNSETIFF, SET_FLAGS, SET_MTU, SET_QUEUE = 0x400454ca, 0x8914, 0x8922, 0x8943
-- Packets from loopback are this large. The queue must take a whole window that TCP sends at once.
local MTU, QUEUE_PACKETS = 65535, 8192

local function lacks_ipv6(name)
  local has_address = (system.read '/proc/net/if_inet6' or ''):find '%x %x+ %x+ 00 '
  return has_address and system.read(('/proc/sys/net/ipv6/conf/%s/disable_ipv6'):format(name)) ~= '0\n'
end

local tun = {}

--- Returns the device's descriptor and its name.
function tun.open()
  local fd = system.check(C.open('/dev/net/tun', READ_WRITE + system.NONBLOCK + system.CLOEXEC), 'open /dev/net/tun')
  local request = ffi.new('struct ifreq', 'portside%d', TUN + NO_PREFIX)
  system.check(C.ioctl(fd, TUNSETIFF, request), 'make a tun device')
  local name = ffi.string(request.name)
  local control = C.socket(system.INET, system.DGRAM, 0)
  for _, setting in ipairs { { SET_MTU, MTU }, { SET_QUEUE, QUEUE_PACKETS }, { SET_FLAGS, UP } } do
    request.value = setting[2]
    system.check(C.ioctl(control, setting[1], request), 'set up the tun device')
  end
  C.close(control)
  if lacks_ipv6(name) then
    system.fail 'the target has IPv6 turned off for new interfaces, so its packets would be lost'
  end
  return fd, name
end

--- How many packets came while the device's queue was full.
function tun.dropped(name)
  local line = system.read('/proc/net/dev'):match(name .. ':([^\n]*)')
  return tonumber(line:match('^' .. ('%s*%d+%s'):rep(11) .. '%s*(%d+)'))
end

return tun
