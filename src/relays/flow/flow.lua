-- flow FOLDER ROUTES TAP: gives each UDP client one socket toward the destination.
local datagrams = require 'datagrams'
local ffi = require 'ffi'
local new_flow_table = require 'flow_table'
local routes = require 'routes'
local system = require 'system'
local take = require 'take'
local C = ffi.C

local folder, listed, tap = ...
local MAX_FLOWS = math.min(8192, system.most_files / 2)
local BURST, LOG_LINE = 64, 384

local data = datagrams.data

local flows = new_flow_table(MAX_FLOWS, function(flow)
  if flow.fd then system.close(flow.fd) end
end)
local last_number = 0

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
    flows:touch(flow)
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

local function add_flow(client, route)
  last_number = last_number + 1
  return flows:add(client.key, { number = last_number, route = route, client = client })
end

local function forward_datagrams(listener, route)
  for _ = 1, BURST do
    local size, client = datagrams.receive(listener)
    if not size then return end
    local flow = flows:use(client.key) or add_flow(client, route)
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
    for _, flow in pairs(flows.by_key) do
      if sockets[flow.client.listener] then flows:close(flow) end
    end
    for listener in pairs(sockets) do
      paused[listener] = nil
      system.close(listener)
    end
  end
end

take('udp', folder, routes.parse('udp', listed), serve, function() flows:expire(system.now()) end)
