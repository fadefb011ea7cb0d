-- A fault of HTTP requests, which the splitter carries out. A connection from before passes no splitter, so it is
-- reset when it is idle, or else at its next request.
local client = require 'splitter_client'
local ffi = require 'ffi'
local hold_tables = require 'fault_tables'
local open_connections = require 'open_connections'
local system = require 'system'

local PATIENCE_SECONDS = 10

local Fault = {}
Fault.__index = Fault

function Fault:drop_tables()
  if self.tables then self.tables:drop() end
  self.tables, self.open = nil, nil
end

function Fault:leave()
  if self.membership then system.close(self.membership) end
  self.membership = nil
end

--- The splitter gives a later join the place and the count of an earlier one. Returns whether it has answered.
function Fault:join()
  local answer, fd = client.ask(('fault %s %s'):format(self.values.id, self.description))
  if not fd then return false end
  if answer ~= 'ok' then system.fail(answer) end
  self:leave()
  self.membership = fd
  system.watch_end(fd, function()
    -- With no splitter, every connection goes straight to the container, and must be left alone.
    self.membership = nil
    self:drop_tables()
  end)
  return true
end

function Fault:cut_older_connections()
  local open = open_connections(self.is_call, self.values.stray_mark, true)
  if open:is_done() then return end
  self.open, self.tables = open, hold_tables(self.values, self.rules)
  for _, addresses in ipairs(self.gone) do self.tables:forget_caller(addresses) end
  open:tend()
end

function Fault:tend()
  if not self.membership and self:join() then self:cut_older_connections() end
  if not self.open then return end
  -- The tables stay for one more tick, in which the last stray ACK gets its answer.
  if self.open:is_done() then self:drop_tables() else self.open:tend() end
end

function Fault:can_stop() return not (self.open and self.open:is_half_done()) end

function Fault:stop()
  self:leave()
  self:drop_tables()
end

function Fault:forget_caller(addresses)
  self.gone[#self.gone + 1] = addresses
  self.description = self.description:gsub(' from=(%S*)', function(listed)
    local kept = {}
    for caller in listed:gmatch '[^,]+' do
      if caller ~= table.concat(addresses, '+') then kept[#kept + 1] = caller end
    end
    return ' from=' .. table.concat(kept, ',')
  end)
  if self.membership then self:join() end
  if self.tables then self.tables:forget_caller(addresses) end
end

function Fault:counts()
  local answer, fd = client.ask('hits ' .. self.values.id)
  if fd then system.close(fd) end
  return tonumber(answer) or 0, 0
end

--- `is_call(connection)` tells whether a connection may be a call that passes no splitter.
return function(values, rules, is_call, description)
  local self = setmetatable({
    values = values, rules = rules, is_call = is_call, description = description, gone = {},
  }, Fault)
  local deadline = system.now() + PATIENCE_SECONDS
  while not self:join() do
    if system.now() > deadline then system.fail 'the splitter does not answer, or is of an earlier release' end
    ffi.C.usleep(5000)
  end
  self:cut_older_connections()
  if self.open then self.open:wait_for_callers() end
  local count = self.open and self.open.from_outside or 0
  if count == 1 then system.say 'warning: 1 connection was open before, and is reset once it is idle.' end
  if count > 1 then
    system.say(('warning: %d connections were open before, and are reset once they are idle.'):format(count))
  end
  return self
end
