-- splitter SESSION_ID FIRST_PORT LAST_PORT: sends each request to the session whose filter matches it, or
-- else to the container. One runs in a network namespace, for all its filters. It outlasts any of their
-- sessions, so that one can stop without closing the connections of other callers. It takes these messages:
--   join ID [RANK PATTERN PORT=RELAY...]  The filter holds for as long as this connection stays open.
--   expect ID                             That session is starting, so do not exit yet.
--   count ID                              How many requests went to that session, and to the container?
local client = require 'splitter_client'
local ffi = require 'ffi'
local split_port = require 'split_port'
local system = require 'system'
local C = ffi.C

local own_id, first_port, last_port = ...
local EXPECT_SECONDS = 30

-- The members are by their connection, and the ports that have filters by their number.
local members, ports, ports_in_use, expected = {}, {}, {}, {}

local function filters_of(port)
  local filters = {}
  for _, member in pairs(members) do
    local relay = member.relays[port]
    if relay then filters[#filters + 1] = { member = member, pattern = member.pattern, relay = relay } end
  end
  table.sort(filters, function(a, b)
    if a.member.rank ~= b.member.rank then return a.member.rank < b.member.rank end
    return a.member.id < b.member.id
  end)
  return filters
end

local function update(port)
  local filters = filters_of(port)
  if not ports[port] then
    ports[port] = split_port(port, tonumber(first_port), tonumber(last_port))
    ports_in_use[ports[port]] = true
  end
  ports[port]:set_filters(filters)
  if #filters > 0 then return end
  ports[port]:give_back()
  ports[port] = nil
end

local answer = {}

function answer.join(id, description, connection)
  local rank, pattern, mappings = description:match '^ (%d+) (%^%g*)(.*)'
  local member = { id = id, rank = tonumber(rank), pattern = pattern, relays = {}, counts_before = {} }
  members[connection], expected[id] = member, nil
  for port, relay in (mappings or ''):gmatch ' (%d+)=(%d+)' do
    port = tonumber(port)
    member.relays[port] = tonumber(relay)
    member.counts_before[port] = ports[port] and ports[port]:counts() or {}
    update(port)
  end
  return 'ok'
end

function answer.expect(id)
  expected[id] = system.now() + EXPECT_SECONDS
  return 'ok'
end

function answer.count(id)
  local to_session, to_container = 0, 0
  for _, member in pairs(members) do
    for port, relay in pairs(member.id == id and member.relays or {}) do
      local now, before = ports[port]:counts(), member.counts_before[port]
      to_session = to_session + now[relay] - (before[relay] or 0)
      to_container = to_container + now[0] - (before[0] or 0)
    end
  end
  return ('%d %d'):format(to_session, to_container)
end

local function hang_up(connection)
  local member = members[connection]
  members[connection] = nil
  system.close(connection)
  for port in pairs(member and member.relays or {}) do update(port) end
end

local message = ffi.new 'char[32768]'

local function on_message(connection)
  local size = C.recv(connection, message, ffi.sizeof(message), system.DONTWAIT)
  if size < 0 and ffi.errno() == system.EAGAIN then return end
  local verb, id, rest = ffi.string(message, math.max(size, 0)):match '^(%l+) (%x+)(.*)'
  if not answer[verb] or members[connection] then return hang_up(connection) end
  local text = answer[verb](id, rest, connection)
  C.send(connection, text, #text, system.NOSIGNAL)
end

--- Returns nil if another splitter has the address, and will serve this one's session.
local function listen()
  local fd = system.socket(client.ADDRESS, system.SEQPACKET + system.NONBLOCK)
  while C.bind(fd, client.ADDRESS, #client.ADDRESS) ~= 0 do
    if client.ask('expect ' .. own_id) then return nil end
    C.usleep(10000)
  end
  C.listen(fd, 256)
  return fd
end

local listener = listen()
system.say 'ready'
if not listener then return end

answer.expect(own_id)
system.watch(listener, function()
  local connection = C.accept4(listener, nil, nil, system.CLOEXEC)
  if connection >= 0 then system.watch(connection, on_message) end
end)

system.loop(function()
  for port in pairs(ports_in_use) do
    if not port:tend() then ports_in_use[port] = nil end
  end
  for id, deadline in pairs(expected) do
    if system.now() > deadline then expected[id] = nil end
  end
  if not (next(members) or next(ports_in_use) or next(expected)) then os.exit(0) end
  return 0.1
end)
