-- A fault of packets. nft does most of it, and a shaper holds back the packets of a slow link.
local hold_tables = require 'fault_tables'
local new_shaper = require 'shaper'
local open_connections = require 'open_connections'
local tcp_table = require 'tcp_table'

local Fault = {}
Fault.__index = Fault

function Fault:tend()
  if self.open then self.open:tend() end
end

function Fault:can_stop() return not (self.open and self.open:is_half_done()) end

function Fault:stop()
  self.tables:drop()
  for _, shaper in pairs(self.shapers) do shaper:stop() end
end

function Fault:forget_caller(addresses) self.tables:forget_caller(addresses) end

--- Returns how many packets it has hit, and how many of them it had no room for.
function Fault:counts()
  local dropped = 0
  for _, shaper in pairs(self.shapers) do dropped = dropped + shaper:dropped() end
  return self.tables:count_hits(), dropped
end

local function gateways(family)
  local output = io.popen(family == 'ip' and 'ip route' or 'ip -6 route')
  local found = { family == 'ip' and '0.0.0.0' or '::' }
  for gateway in output:read('*a'):gmatch 'via (%S+)' do found[#found + 1] = gateway end
  output:close()
  return table.concat(found, ', ')
end

local function listening_ports()
  local ports = { 0 }
  for port in pairs(select(2, tcp_table())) do ports[#ports + 1] = port end
  return table.concat(ports, ', ')
end

--- `is_call(connection)` tells whether a connection may be a call to one of the fault's ports.
return function(values, rules, is_call)
  local round_trip = values.delay or 0
  local shapers = {
    replies = (values.delay or values.rate) and new_shaper(values, round_trip, values.mark),
    calls = values.rate and new_shaper({ rate = values.rate }, round_trip, values.mark),
  }
  local self = setmetatable({ shapers = shapers }, Fault)
  self.tables = hold_tables(values, rules, function(word, family)
    if word == 'gateways' then return gateways(family) end
    return word == 'listening' and listening_ports() or shapers[word].device
  end)
  if values.effect == 'down' then self.open = open_connections(is_call, values.stray_mark) end
  if values.effect == 'offline' then
    self.open = open_connections(function(each, listens) return not listens[each.port] end, values.stray_mark)
  end
  self:tend()
  return self
end
