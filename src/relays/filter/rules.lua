-- The rules of one port, for HTTP/1 and for the HAProxy that serves HTTP/2.
--
-- A rule has a `match`, the name of an `action`, and a `value` for that action. The actions take turns in
-- the order of $ACTIONS, each with the first of its rules that matches, until one has dealt with the request.
-- The container gets a request that none has dealt with.
--
-- A match has:
--   test(request, caller)  Whether an HTTP/1 request matches. `caller.ip` is an address of 4 or 16 bytes.
--   pattern                The same test for HTTP/2, as a regular expression for txn.head in haproxy.cfg.
-- An action is the module action_NAME.lua, and has:
--   handle(request, connection, value)  Returns whether it has dealt with an HTTP/1 request. It may wait.
--   haproxy                             Its lines of haproxy.cfg. %map% leads from its rules' patterns to their values.
local container = require 'action_container'
local system = require 'system'

local Rules = {}
Rules.__index = Rules

local names, actions = {}, {}
for name in os.getenv('ACTIONS'):gmatch '%S+' do
  names[#names + 1], actions[name] = name, require('action_' .. name)
end

local function map_of(name) return ('%s/%s.map'):format(system.SCRATCH, name) end

local function first_match(rules, request, caller)
  for _, rule in ipairs(rules) do
    if rule.match.test(request, caller) then return rule end
  end
end

--- Deals with an HTTP/1 request whose head has been read. `connection` is from split_connection.lua.
function Rules:apply(request, caller, connection)
  for _, name in ipairs(names) do
    local rule = first_match(self.by_action[name], request, caller)
    if rule and actions[name].handle(request, connection, rule.value) then return end
  end
  container.handle(request, connection)
end

--- Replaces the entries of HAProxy's maps, each map in one step. `command` returns HAProxy's answer to a line.
function Rules:write_maps(command)
  for _, name in ipairs(names) do
    local map = map_of(name)
    local version = command('prepare map ' .. map):match '%d+'
    for _, rule in ipairs(self.by_action[name]) do
      command(('add map @%s %s <<\n%s %s\n'):format(version, map, rule.match.pattern, rule.value))
    end
    command(('commit map @%s %s'):format(version, map))
  end
end

local rules = {}

--- `list` has the rules in their order of precedence.
function rules.new(list)
  local by_action = {}
  for _, name in ipairs(names) do by_action[name] = {} end
  for _, rule in ipairs(list) do table.insert(by_action[rule.action], rule) end
  return setmetatable({ by_action = by_action }, Rules)
end

--- Returns HAProxy's configuration with the lines of every action, and creates the empty maps that those name.
--- Each HAProxy starts from these files, and keeps its own entries in memory.
function rules.prepare_haproxy(template)
  local lines = {}
  for index, name in ipairs(names) do
    system.write(map_of(name), '')
    lines[index] = actions[name].haproxy:gsub('%%(map)%%', { map = map_of(name) })
  end
  return (template:gsub('%%(actions)%%', { actions = table.concat(lines) .. container.haproxy }))
end

return rules
