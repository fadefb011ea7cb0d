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
-- For an action with no such lines, HAProxy asks the splitter about each request that has the pattern, and
-- `test` and `handle` serve HTTP/2 too. Such an action comes before the others, and takes every rule that matches.
local container = require 'action_container'
local system = require 'system'

local Rules = {}
Rules.__index = Rules

local names, actions = {}, {}
for name in os.getenv('ACTIONS'):gmatch '%S+' do
  names[#names + 1], actions[name] = name, require('action_' .. name)
end

local function map_of(name) return ('%s/%s.map'):format(system.SCRATCH, name) end

--- The map of all actions that HAProxy asks about.
local ASKED = map_of '_asked'

local function map_for(name) return actions[name].haproxy and map_of(name) or ASKED end

local function apply_any(rules, request, caller, connection)
  local done_with
  for _, rule in ipairs(rules) do
    local action = actions[rule.action]
    if action ~= done_with and rule.match.test(request, caller) then
      if action.handle(request, connection, rule.value) then return true end
      done_with = action.haproxy and action
    end
  end
  return false
end

--- Deals with an HTTP/1 request whose head has been read. `connection` is from split_connection.lua.
function Rules:apply(request, caller, connection)
  if not apply_any(self.in_turn, request, caller, connection) then container.handle(request, connection) end
end

--- Returns whether an action has dealt with a request that HAProxy asks about. `inquiry` is from inquiries.lua.
function Rules:apply_asked(request, caller, inquiry) return apply_any(self.by_map[ASKED], request, caller, inquiry) end

--- Replaces the entries of HAProxy's maps, each map in one step. `command` returns HAProxy's answer to a line.
function Rules:write_maps(command)
  for map, listed in pairs(self.by_map) do
    local version = command('prepare map ' .. map):match '%d+'
    for _, rule in ipairs(listed) do
      command(('add map @%s %s <<\n%s %s\n'):format(version, map, rule.match.pattern, map == ASKED and 1 or rule.value))
    end
    command(('commit map @%s %s'):format(version, map))
  end
end

local rules = {}

--- `list` has the rules in their order of precedence.
function rules.new(list)
  local in_turn, by_map = {}, {}
  for _, name in ipairs(names) do
    local map = map_for(name)
    by_map[map] = by_map[map] or {}
    for _, rule in ipairs(list) do
      if rule.action == name then
        table.insert(in_turn, rule)
        table.insert(by_map[map], rule)
      end
    end
  end
  return setmetatable({ in_turn = in_turn, by_map = by_map }, Rules)
end

--- Returns HAProxy's configuration with the lines of every action, and creates the empty maps that those name.
--- Each HAProxy starts from these files, and keeps its own entries in memory.
function rules.prepare_haproxy(template)
  local lines = {}
  for index, name in ipairs(names) do
    system.write(map_for(name), '')
    lines[index] = (actions[name].haproxy or ''):gsub('%%(map)%%', { map = map_of(name) })
  end
  local values = { actions = table.concat(lines) .. container.haproxy, asked = ASKED, scratch = system.SCRATCH }
  return (template:gsub('%%(%l+)%%', values))
end

return rules
