-- A table of UDP flows. UDP has no end of connection, so a flow is closed after two minutes of silence,
-- and the quietest one is closed when the table is full.
local system = require 'system'

local IDLE_SECONDS = 120

local Table = {}
Table.__index = Table

-- The flows form a ring in the order of their last use. `ring.newer` is the quietest, and `ring.older` the latest.
local function unlink(flow) flow.older.newer, flow.newer.older = flow.newer, flow.older end

local function link_as_latest(ring, flow)
  flow.older, flow.newer, flow.used_at = ring.older, ring, system.now()
  ring.older.newer, ring.older = flow, flow
end

--- Notes that a flow of this table has carried a datagram.
function Table:touch(flow)
  unlink(flow)
  link_as_latest(self.ring, flow)
end

--- Returns the flow with this key, if there is one, and touches it.
function Table:use(key)
  local flow = self.by_key[key]
  if flow then self:touch(flow) end
  return flow
end

--- Adds a flow and returns it. The table keeps `key`, `used_at`, `older` and `newer` in the flow.
function Table:add(key, flow)
  if self.count >= self.limit then self:close(self.ring.newer) end
  flow.key, self.by_key[key], self.count = key, flow, self.count + 1
  link_as_latest(self.ring, flow)
  return flow
end

--- Forgets a flow without a call of `on_close`.
function Table:remove(flow)
  unlink(flow)
  self.by_key[flow.key], self.count = nil, self.count - 1
end

function Table:close(flow)
  self:remove(flow)
  self.on_close(flow)
end

--- Closes the flows that have been silent for too long. Call it regularly.
function Table:expire(now)
  while self.count > 0 and now - self.ring.newer.used_at >= IDLE_SECONDS do self:close(self.ring.newer) end
end

--- `on_close` gets each flow that the table closes.
return function(limit, on_close)
  local ring = {}
  ring.older, ring.newer = ring, ring
  return setmetatable({ limit = limit, on_close = on_close, by_key = {}, count = 0, ring = ring }, Table)
end
