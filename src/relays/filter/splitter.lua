-- splitter SESSION_ID FIRST_PORT LAST_PORT: sends each request to the session whose filter matches it, or
-- else to the container. One runs in a network namespace, for all its filters. It outlasts any of their
-- sessions, so that one can stop without closing the connections of other callers. It takes these messages:
--   join ID [RANK PATTERN PORT=RELAY...]  The filter holds for as long as this connection stays open.
--   fault ID SETTINGS                     The same for a fault. fault_member.lua makes its rules.
--   hits ID                               How many requests has that fault hit?
--   expect ID                             That session is starting, so do not exit yet.
--   count ID                              How many requests went to that session, and to the container?
local client = require 'splitter_client'
local ffi = require 'ffi'
local fault_member = require 'fault_member'
local match_pattern = require 'match_pattern'
local rules = require 'rules'
local split_port = require 'split_port'
local system = require 'system'
local C = ffi.C

local own_id, first_port, last_port = ...
local EXPECT_SECONDS = 30

-- The members are by their connection, and the latest Port of each number by that number.
local members, ports, ports_in_use, expected = {}, {}, {}, {}

--- The members' rules for a port, in their order of precedence, and whether any of them concerns the hops' calls.
local function rules_of(port)
  local ranked, list, takes_hops = {}, {}, false
  for _, member in pairs(members) do
    if member.rules[port] then ranked[#ranked + 1] = member end
  end
  table.sort(ranked, function(a, b)
    if a.rank ~= b.rank then return a.rank < b.rank end
    return a.id < b.id
  end)
  for _, member in ipairs(ranked) do
    for _, rule in ipairs(member.rules[port]) do list[#list + 1] = rule end
    takes_hops = takes_hops or member.takes_hops
  end
  return list, takes_hops
end

--- A port that was just given back is taken again, so that the new rules hold for its open connections too.
local function port_numbered(number)
  if not (ports[number] and ports[number]:can_take()) then
    ports[number] = split_port(number, tonumber(first_port), tonumber(last_port))
    ports_in_use[ports[number]] = true
  end
  return ports[number]
end

local function update(number)
  local list, takes_hops = rules_of(number)
  local port = #list > 0 and port_numbered(number) or ports[number]
  if not (port and port:can_take()) then return end
  port:set_rules(rules.new(list))
  if #list == 0 then return port:give_back() end
  port:take(os.getenv(takes_hops and 'CALLERS_AND_HOPS' or 'CALLERS'))
end

local answer = {}

function answer.join(id, description, connection)
  local rank, pattern, mappings = description:match '^ (%d+) (%^%g*)(.*)'
  local member = { id = id, rank = tonumber(rank), rules = {}, counts_before = {} }
  members[connection], expected[id] = member, nil
  for port, relay in (mappings or ''):gmatch ' (%d+)=(%d+)' do
    port = tonumber(port)
    member.rules[port] = { { match = match_pattern(pattern), action = 'relay', value = tonumber(relay) } }
    member.counts_before[port] = port_numbered(port):counts()
    update(port)
  end
  return 'ok'
end

local function fault_with(id)
  for _, member in pairs(members) do
    if member.id == id and member.tally and next(member.rules) then return member end
  end
end

--- A session's later join takes the place of its earlier one, with no moment between them.
function answer.fault(id, description, connection)
  if os.getenv 'HAPROXY_HAS_LUA' == '' then return "the image's HAProxy has no Lua, which a fault needs for HTTP/2" end
  local before = fault_with(id)
  local member, old_rules = fault_member(description, before), before and before.rules or {}
  if before then before.rules = {} end
  member.id, members[connection], expected[id] = id, member, nil
  for port in pairs(member.rules) do update(port) end
  for port in pairs(old_rules) do update(port) end
  return 'ok'
end

function answer.hits(id)
  local member = fault_with(id)
  return tostring(member and member.tally.hits or 0)
end

function answer.expect(id)
  expected[id] = system.now() + EXPECT_SECONDS
  return 'ok'
end

function answer.count(id)
  local to_session, to_container = 0, 0
  for _, member in pairs(members) do
    for port, before in pairs(member.id == id and member.counts_before or {}) do
      local now, relay = ports[port]:counts(), member.rules[port][1].value
      to_session = to_session + now[relay] - before[relay]
      to_container = to_container + now[0] - before[0]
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

local message = ffi.new 'char[131072]'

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
