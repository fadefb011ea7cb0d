-- Decides when each packet of one direction goes on. It knows nothing of packets but their size and their flow.
local settings = require 'fault_settings'

-- A link's queue takes this long to empty at most, or as long as some full packets take if that is longer.
-- TCP needs a queue of about one round trip to keep a link busy.
local QUEUE_SECONDS, QUEUE_BYTES = 0.25, 32 * 1500
-- Packets of one flow are this far apart at least, so that their order follows from their times.
local STEP = 1e-7

local Schedule = {}
Schedule.__index = Schedule

--- Returns when a packet has passed the slow link, or nil if its queue is full.
function Schedule:pass_link(size, now)
  if not self.rate then return now end
  if self.free_at - now > self.queue_seconds then return nil end
  self.free_at = math.max(now, self.free_at) + size / self.rate
  return self.free_at
end

--- Keeps a packet until it is due. Returns false if there is no room for it.
function Schedule:add(packet, size, flow, now)
  local passed = self:pass_link(size, now)
  if not passed then return false end
  local due = math.max(passed + settings.next_delay(self.values), (self.last_due[flow] or 0) + STEP)
  self.last_due[flow] = due
  -- The three lists form a heap, with the earliest packet first.
  local dues, packets, flows = self.dues, self.packets, self.flows
  local at = self.count + 1
  self.count = at
  while at > 1 and dues[bit.rshift(at, 1)] > due do
    local parent = bit.rshift(at, 1)
    dues[at], packets[at], flows[at] = dues[parent], packets[parent], flows[parent]
    at = parent
  end
  dues[at], packets[at], flows[at] = due, packet, flow
  return true
end

--- Nil if no packet waits.
function Schedule:next_due() return self.count > 0 and self.dues[1] or nil end

--- Returns the earliest packet, if it is due.
function Schedule:take(now)
  local dues, packets, flows, count = self.dues, self.packets, self.flows, self.count
  if count == 0 or dues[1] > now then return nil end
  local taken = packets[1]
  if self.last_due[flows[1]] == dues[1] then self.last_due[flows[1]] = nil end
  local at = 1
  while 2 * at < count do
    local child = 2 * at
    if child + 1 < count and dues[child + 1] < dues[child] then child = child + 1 end
    if dues[child] >= dues[count] then break end
    dues[at], packets[at], flows[at] = dues[child], packets[child], flows[child]
    at = child
  end
  dues[at], packets[at], flows[at] = dues[count], packets[count], flows[count]
  self.count = count - 1
  return taken
end

--- `values` may have a `delay`, its `jitter`, and a `rate` in bytes a second. `round_trip` is the link's own.
return function(values, round_trip)
  return setmetatable({
    values = values, rate = values.rate, free_at = 0, last_due = {},
    queue_seconds = values.rate and math.max(QUEUE_SECONDS + round_trip, QUEUE_BYTES / values.rate),
    count = 0, dues = {}, packets = {}, flows = {},
  }, Schedule)
end
