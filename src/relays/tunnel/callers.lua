-- Takes a service's callers, and gives each a channel to Portside.
local bind_all = require 'listeners'
local datagrams = require 'datagrams'
local ffi = require 'ffi'
local new_tcp_channel = require 'tcp_channel'
local nft_table = require 'nft_table'
local stream = require 'stream'
local system = require 'system'
local C = ffi.C

local BURST, IDLE_SECONDS, MOST_FLOWS, MOST_CONNECTIONS = 64, 120, 2048, 8192
-- Portside numbers its own channels below this.
local FIRST_NUMBER = 2 ^ 31

local callers = {}
local channels, last_number = nil, 0
local flows, flow_count, connection_count = {}, 0, 0

local function open(type, key)
  repeat last_number = (last_number + 1) % FIRST_NUMBER until not channels[FIRST_NUMBER + last_number]
  stream.send(FIRST_NUMBER + last_number, type, key, #key)
  return FIRST_NUMBER + last_number
end

local function accept(listener, key)
  for _ = 1, BURST do
    local fd = C.accept4(listener, nil, nil, system.NONBLOCK + system.CLOEXEC)
    if fd < 0 then return end
    if connection_count >= MOST_CONNECTIONS then
      system.reset_on_close(fd, true)
      C.close(fd)
    else
      local number = open(stream.OPEN_TCP, key)
      connection_count = connection_count + 1
      channels[number] = new_tcp_channel(number, function()
        channels[number], connection_count = nil, connection_count - 1
      end)
      channels[number]:adopt(fd)
    end
  end
end

local Flow = {}
Flow.__index = Flow

function Flow:abort() channels[self.number], flows[self.client.key], flow_count = nil, nil, flow_count - 1 end

function Flow:close()
  self:abort()
  stream.send(self.number, stream.RESET)
end

function Flow:expire(now)
  if now - self.used_at >= IDLE_SECONDS then self:close() end
end

function Flow:receive(type, payload, size)
  if type ~= stream.DATAGRAM then stream.refuse(('type %d does not belong to a UDP flow'):format(type)) end
  self.used_at = system.now()
  datagrams.reply(self.client, payload, size)
end

local function close_quietest_flow()
  local quietest
  for _, flow in pairs(flows) do
    if not quietest or flow.used_at < quietest.used_at then quietest = flow end
  end
  quietest:close()
end

local function flow_of(client, key)
  if not flows[client.key] then
    if flow_count >= MOST_FLOWS then close_quietest_flow() end
    local flow = setmetatable({ number = open(stream.OPEN_UDP, key), client = client }, Flow)
    channels[flow.number], flows[client.key], flow_count = flow, flow, flow_count + 1
  end
  flows[client.key].used_at = system.now()
  return flows[client.key]
end

local function forward_datagrams(listener, key)
  for _ = 1, BURST do
    local size, client = datagrams.receive(listener)
    if not size then return end
    if not stream.is_congested() then
      stream.send(flow_of(client, key).number, stream.DATAGRAM, datagrams.data, size)
    end
  end
end

--- Listens on the sockets that the supervisor has noted, if any. `all` is the channels by their numbers.
function callers.start(all)
  channels = all
  local function noted(name) return system.read(system.SCRATCH .. '/tunnel-' .. name) end
  for protocol, take in pairs { tcp = accept, udp = forward_datagrams } do
    local keys, fds = bind_all(protocol, noted(protocol) or '')
    for index, fd in ipairs(fds) do system.watch(fd, function() take(fd, keys[index]) end) end
  end
  -- Both end with this program, and the callers then go back to the container.
  if noted 'table' then callers.nft = nft_table.hold(noted('table'):match '%S+', noted 'rules') end
  if noted 'filter' then callers.stay_joined = require('splitter_client').member(noted 'filter') end
end

function callers.tick()
  if callers.stay_joined then callers.stay_joined() end
end

return callers
