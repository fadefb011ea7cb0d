-- flow FOLDER ROUTES TAP: gives each UDP client one socket toward the destination.
local datagrams = require 'datagrams'
local ffi = require 'ffi'
local routes = require 'routes'
local system = require 'system'
local take = require 'take'
local C = ffi.C

local folder, listed, tap = ...
local IDLE_SECONDS = 120
local MOST_YOUNG = math.min(4096, system.most_files / 4)
local BURST, LOG_LINE = 64, 384

local data = datagrams.data

-- Flows are kept in two generations. Using a flow makes it young. `age_flows` closes the old ones
-- and makes the young ones old, which limits both their idle time and their number.
local young, old, young_count, aged_at, flow_count = {}, {}, 0, system.now(), 0

local function close_flow(flow)
  young[flow.key], old[flow.key] = nil, nil
  if flow.fd then system.close(flow.fd) end
end

local function age_flows()
  for _, flow in pairs(old) do close_flow(flow) end
  young, old, young_count, aged_at = {}, young, 0, system.now()
end

local function touch(flow)
  if young[flow.key] then return end
  old[flow.key] = nil
  if young_count >= MOST_YOUNG then age_flows() end
  young[flow.key], young_count = flow, young_count + 1
end

local function record(flow, direction, size)
  for at = 0, size - 1, LOG_LINE do
    local hex = ffi.string(data + at, math.min(LOG_LINE, size - at)):gsub('.', function(character)
      return bit.tohex(character:byte(), 2)
    end)
    io.stderr:write(('data %s/udp %d %s %s\n'):format(flow.route.to, flow.number, direction, hex))
  end
end

local function forward_replies(flow)
  for _ = 1, BURST do
    local size = C.recv(flow.fd, data, datagrams.SIZE, 0)
    if size < 0 then return ffi.errno() ~= system.EAGAIN and routes.doubt(flow.route) end
    touch(flow)
    if tap ~= '' then record(flow, '<', size) end
    datagrams.reply(flow.client, data, size)
  end
end

local function connect(flow, addresses)
  for _, address in ipairs(addresses) do
    if address == flow.address then return true end
  end
  if flow.fd then system.close(flow.fd) end
  flow.fd, flow.address = nil, nil
  for _, address in ipairs(addresses) do
    flow.fd = system.connect(address, system.DGRAM + system.NONBLOCK, function(fd)
      system.set(fd, system.SOCKET, 8, 2097152)
      -- Bound to the listener's own address, it fails if that has passed to another container.
      local source = address:sub(1, 2) .. '\0\0' .. address:sub(5)
      return flow.route.type == 'listener' and C.bind(fd, source, #source) or 0
    end)
    if flow.fd then
      flow.address = address
      system.watch(flow.fd, function() forward_replies(flow) end)
      return true
    end
  end
  routes.doubt(flow.route)
end

local function flow_of(client, route)
  local flow = young[client.key] or old[client.key]
  if not flow then
    flow_count = flow_count + 1
    flow = { key = client.key, number = flow_count, route = route, client = client }
  end
  touch(flow)
  return flow
end

local function forward_datagrams(listener, route)
  for _ = 1, BURST do
    local size, client = datagrams.receive(listener)
    if not size then return end
    local flow = flow_of(client, route)
    if tap ~= '' then record(flow, '>', size) end
    if route.type ~= 'log' and connect(flow, route.addresses) and C.send(flow.fd, data, size, 0) < 0 then
      -- The error may be that of an earlier datagram.
      routes.doubt(flow.route)
      C.send(flow.fd, data, size, 0)
    end
  end
end

-- While a route is looked up, its sockets are not read, so its datagrams wait in the kernel's buffer.
-- `paused` holds the route of each such socket.
local paused = {}
local on_datagram

local function watch(listener, route)
  system.watch(listener, function() on_datagram(listener, route) end)
end

local function resume_sockets_of(route)
  for listener, waiting in pairs(paused) do
    if waiting == route then
      paused[listener] = nil
      watch(listener, route)
      forward_datagrams(listener, route)
    end
  end
end

function on_datagram(listener, route)
  if route.type ~= 'log' and not route.waiting and not routes.is_recent(route) then
    routes.with_recent_addresses(route, function() resume_sockets_of(route) end)
  end
  if route.waiting and not route.is_outside then
    paused[listener] = route
    system.unwatch(listener)
  else
    forward_datagrams(listener, route)
  end
end

local function serve(sockets)
  for listener, route in pairs(sockets) do watch(listener, route) end
  return function()
    for _, flows in ipairs { young, old } do
      for _, flow in pairs(flows) do
        if sockets[flow.client.listener] then close_flow(flow) end
      end
    end
    for listener in pairs(sockets) do
      paused[listener] = nil
      system.close(listener)
    end
  end
end

take('udp', folder, routes.parse('udp', listed), serve, function()
  if system.now() > aged_at + IDLE_SECONDS then age_flows() end
end)
