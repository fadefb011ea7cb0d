-- Takes a service's callers, and gives each a channel to Portside.
local bind_all = require 'listeners'
local datagrams = require 'datagrams'
local ffi = require 'ffi'
local new_flow_table = require 'flow_table'
local new_tcp_channel = require 'tcp_channel'
local nft_table = require 'nft_table'
local stream = require 'stream'
local system = require 'system'
local C = ffi.C

local BURST, MAX_FLOWS, MAX_CONNECTIONS = 64, 2048, 8192
-- Portside numbers its own channels below this.
local FIRST_NUMBER = 2 ^ 31

local callers = {}
local channels, last_number, connection_count = nil, 0, 0

local function open(type, key)
  repeat last_number = (last_number + 1) % FIRST_NUMBER until not channels[FIRST_NUMBER + last_number]
  stream.send(FIRST_NUMBER + last_number, type, key, #key)
  return FIRST_NUMBER + last_number
end

local function accept(listener, key)
  for _ = 1, BURST do
    local fd = C.accept4(listener, nil, nil, system.NONBLOCK + system.CLOEXEC)
    if fd < 0 then return end
    if connection_count >= MAX_CONNECTIONS then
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

local flows = new_flow_table(MAX_FLOWS, function(flow)
  channels[flow.number] = nil
  stream.send(flow.number, stream.RESET)
end)

local Flow = {}
Flow.__index = Flow

function Flow:abort()
  channels[self.number] = nil
  flows:remove(self)
end

function Flow:receive(type, payload, size)
  if type ~= stream.DATAGRAM then stream.refuse(('type %d does not belong to a UDP flow'):format(type)) end
  flows:touch(self)
  datagrams.reply(self.client, payload, size)
end

local function add_flow(client, key)
  local flow = flows:add(client.key, setmetatable({ client = client }, Flow))
  flow.number = open(stream.OPEN_UDP, key)
  channels[flow.number] = flow
  return flow
end

local function forward_datagrams(listener, key)
  for _ = 1, BURST do
    local size, client = datagrams.receive(listener)
    if not size then return end
    if not stream.is_congested() then
      local flow = flows:use(client.key) or add_flow(client, key)
      stream.send(flow.number, stream.DATAGRAM, datagrams.data, size)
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

function callers.tick(now)
  flows:expire(now)
  if callers.stay_joined then callers.stay_joined() end
end

return callers
