-- Has the connections that were open before a fault reset, also those that are silent. Each gets stray ACKs, and
-- the fault's nft rules decide whether the answers become resets.
local ffi = require 'ffi'
local stray_ack = require 'stray_ack'
local system = require 'system'
local tcp_silence = require 'tcp_silence'
local tcp_table = require 'tcp_table'

-- It takes one answer to reset each end, and a socket that has just answered a keep-alive probe skips one.
-- A connection that outlasts these rounds is none of the fault's.
local ROUNDS, ROUND_SECONDS, LOOK_SECONDS = 3, 0.55, 0.1
local QUIET_MS = 50
local SYN_SENT, TIME_WAIT = '02', '06'

local function end_of(ip, port) return ip .. port end
local function key_of(each) return end_of(each.ip, each.port) .. ' ' .. end_of(each.remote_ip, each.remote_port) end

--- Whether the server has spoken last, and all of that has arrived.
local function is_idle(connection)
  local since_sent, since_received = tcp_silence(connection)
  return not since_sent or (connection.unsent == 0 and since_sent <= since_received and since_sent >= QUIET_MS)
end

local Open = {}
Open.__index = Open

function Open:is_done() return next(self.pending) == nil end

--- Whether one end of a connection has been reset, and the other is still to be.
function Open:is_half_done()
  for _, state in pairs(self.pending) do
    if state.rounds > 0 then return true end
  end
  return false
end

function Open:tend()
  local now = system.now()
  if self:is_done() or now < self.next_look then return end
  self.next_look = now + LOOK_SECONDS
  local connections, by_end, pending = tcp_table(), {}, {}
  for _, each in ipairs(connections) do by_end[end_of(each.ip, each.port)] = each end
  for _, each in ipairs(connections) do
    local state = each.state ~= TIME_WAIT and self.pending[key_of(each)]
    if state and now >= state.due and (state.rounds > 0 or not self.spares_busy or is_idle(each)) then
      -- A hop's own socket must speak first, since only its packets tell that the connection is a caller's.
      local client = by_end[end_of(each.remote_ip, each.remote_port)]
      if client then stray_ack(client, self.mark) end
      stray_ack(each, self.mark)
      state.rounds, state.due = state.rounds + 1, now + ROUND_SECONDS
    end
    if state and state.rounds < ROUNDS then pending[key_of(each)] = state end
  end
  self.pending = pending
end

--- Blocks until the callers of the connections that were idle have surely been sent their resets.
function Open:wait_for_callers()
  if not self:is_half_done() then return end
  ffi.C.usleep(ROUND_SECONDS * 1e6)
  self:tend()
end

--- Notes the connections for which `is_meant(connection, listens)` holds now. Call `tend` regularly. With
--- `spares_busy`, a connection stays until its answer is through. The stray ACKs have the packet mark `mark`.
return function(is_meant, mark, spares_busy)
  local pending, from_outside, connections, listens = {}, 0, tcp_table()
  for _, each in ipairs(connections) do
    if each.state ~= SYN_SENT and each.state ~= TIME_WAIT and is_meant(each, listens) then
      pending[key_of(each)] = { rounds = 0, due = 0 }
      if each.remote_ip ~= each.ip then from_outside = from_outside + 1 end
    end
  end
  return setmetatable({
    pending = pending, from_outside = from_outside, mark = mark, spares_busy = spares_busy, next_look = 0,
  }, Open)
end
