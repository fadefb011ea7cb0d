-- splitter SESSION_ID FIRST_PORT LAST_PORT: sends each request to the session whose filter matches it, or
-- else to the container. One runs in a network namespace, for all its filters. It outlasts any of their
-- sessions, so that one can stop without closing the connections of other callers. It takes these messages:
--   join ID [RANK PATTERN PORT=RELAY...]  The filter holds for as long as this connection stays open.
--   expect ID                             That session is starting, so do not exit yet.
--   count ID                              How many requests went to that session, and to the container?
local client = require 'splitter_client'
local ffi = require 'ffi'
local match_pattern = require 'match_pattern'
local rules = require 'rules'
local split_port = require 'split_port'
local system = require 'system'
local C = ffi.C

local own_id, first_port, last_port = ...
local EXPECT_SECONDS = 30

-- The members are by their connection, and the ports that have rules by their number.
local members, ports, ports_in_use, expected = {}, {}, {}, {}

--- The members' rules for a port, in their order of precedence.
local function rules_of(port)
  local ranked, list = {}, {}
  for _, member in pairs(members) do
    if member.rules[port] then ranked[#ranked + 1] = member end
  end
  table.sort(ranked, function(a, b)
    if a.rank ~= b.rank then return a.rank < b.rank end
    return a.id < b.id
  end)
  for index, member in ipairs(ranked) do list[index] = member.rules[port] end
  return list
end

local function update(port)
  local list = rules_of(port)
  if not ports[port] then
    ports[port] = split_port(port, tonumber(first_port), tonumber(last_port))
    ports_in_use[ports[port]] = true
  end
  ports[port]:set_rules(rules.new(list))
  if #list > 0 then return end
  ports[port]:give_back()
  ports[port] = nil
end

local answer = {}

function answer.join(id, description, connection)
  local rank, pattern, mappings = description:match '^ (%d+) (%^%g*)(.*)'
  local member = { id = id, rank = tonumber(rank), rules = {}, counts_before = {} }
  members[connection], expected[id] = member, nil
  for port, relay in (mappings or ''):gmatch ' (%d+)=(%d+)' do
    port = tonumber(port)
    member.rules[port] = { match = match_pattern(pattern), action = 'relay', value = tonumber(relay) }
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
    for port, rule in pairs(member.id == id and member.rules or {}) do
      local now, before = ports[port]:counts(), member.counts_before[port]
      to_session = to_session + now[rule.value] - (before[rule.value] or 0)
      to_container = to_container + now[0] - (before[0] or 0)
    end
  end
  return ('%d %d'):format(to_session, to_container)
end

local function hang_up(connection)
  local member = members[connection]
  members[connection] = nil
  system.close(connection)
  for port in pairs(member and member.rules or {}) do update(port) end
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
