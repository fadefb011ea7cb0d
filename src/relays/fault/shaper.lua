-- Holds back the packets of one direction: it takes them from a tun device, and sends each on when it is due.
local ffi = require 'ffi'
local new_schedule = require 'schedule'
local raw_sender = require 'raw_sender'
local system = require 'system'
local timer = require 'timer'
local tun = require 'tun'
local C = ffi.C

ffi.cdef 'void *malloc(size_t); void free(void *);'

-- What keeping a packet costs beside its bytes.
local MAX_BYTES, OVERHEAD = 32 * 2 ^ 20, 128
local BURST = 64

local arrived = ffi.new 'uint8_t[65536]'

local Shaper = {}
Shaper.__index = Shaper

-- A held packet is the address of its size and its bytes, as a number, so that the garbage collector has no work.
local function keep(size)
  local memory = ffi.cast('int32_t *', C.malloc(4 + size))
  memory[0] = size
  ffi.copy(memory + 1, arrived, size)
  return tonumber(ffi.cast('uintptr_t', memory))
end

local function memory_of(packet) return ffi.cast('int32_t *', ffi.cast('uintptr_t', packet)) end

function Shaper:hold(size, now)
  local flow = raw_sender.flow_of(arrived)
  if not flow then return end
  local packet = self.bytes < MAX_BYTES and keep(size)
  if packet and self.schedule:add(packet, size, flow, now) then
    self.bytes = self.bytes + size + OVERHEAD
    return
  end
  if packet then C.free(memory_of(packet)) end
  self.lost = self.lost + 1
end

--- Returns whether the device may have more.
function Shaper:receive()
  local now = system.now()
  for _ = 1, BURST do
    local size = tonumber(C.read(self.fd, arrived, 65536))
    if size <= 0 then return false end
    self:hold(size, now)
  end
  return true
end

function Shaper:release(now, limit)
  for _ = 1, limit do
    local packet = self.schedule:take(now)
    if not packet then break end
    local memory = memory_of(packet)
    if not self.send(ffi.cast('uint8_t *', memory + 1), memory[0]) then self.lost = self.lost + 1 end
    self.bytes = self.bytes - memory[0] - OVERHEAD
    C.free(memory)
  end
  local due = self.schedule:next_due()
  if due ~= self.timer_due then timer.set(self.timer, due) end
  self.timer_due = due
end

--- How many packets there was no room for.
function Shaper:dropped() return self.lost + tun.dropped(self.device) end

--- Sends on all that it holds, and removes the device.
function Shaper:stop()
  while self:receive() do end
  self:release(math.huge, self.schedule.count)
  system.close(self.fd)
end

--- schedule.lua describes `values` and `round_trip`. The packets go on with `mark`.
return function(values, round_trip, mark)
  local self = setmetatable({
    schedule = new_schedule(values, round_trip), send = raw_sender.new(mark),
    timer = system.check(timer.new(), 'make a timer'), bytes = 0, lost = 0,
  }, Shaper)
  self.fd, self.device = tun.open()
  system.watch(self.fd, function()
    self:receive()
    self:release(system.now(), BURST)
  end)
  system.watch(self.timer, function() self:release(system.now(), BURST) end)
  return self
end
