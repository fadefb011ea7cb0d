-- Routes are written a line for each way to a destination: VIA KEY=PORT KEY=PORT ...
-- VIA is `log`, `host,FAMILY,NAME`, or `listener,FAMILIES,SCOPE` as in connect.sh.
local ffi = require 'ffi'
local resolver = require 'resolver'
local system = require 'system'

local routes = {}

function routes.parse(protocol, text)
  local by_key, line = {}, 0
  for via, listed in text:gmatch '(%S+) ([^\n]+)' do
    local type, family, where = via:match '(%a+),?(%d*),?(.*)'
    line = line + 1
    for key, to in listed:gmatch '(%S+)=(%d+)' do
      by_key[key] = { protocol = protocol, line = line, type = type, family = family, where = where, to = to }
    end
  end
  return by_key
end

--- connect.sh prints the address in one piece as it ends.
local function find_listener(route)
  local lookup = table.concat({ route.protocol, route.to, route.family, route.where }, ' ')
  local output = io.popen(("LOOKUP='%s' sh %s/connect.sh 2>/dev/null"):format(lookup, system.SCRATCH))
  system.await(ffi.C.fileno(output), system.now() + 10)
  local host = output:read('*a'):match '[%x.:]+'
  output:close()
  return { host and system.parse_address(host, route.to) }
end

--- Where a route leads at this moment.
function routes.addresses(route)
  if route.type == 'listener' then return find_listener(route) end
  return resolver.resolve(route.where, route.to, tonumber(route.family))
end

--- Whether the address has passed to another container, as it can while a call to it is unanswered.
function routes.has_left(route, address)
  if route.type ~= 'host' or not resolver.may_be_container(address) then return false end
  for _, now in ipairs(routes.addresses(route)) do
    if now == address then return false end
  end
  return true
end

function routes.report_silence(route)
  local what = route.type == 'host' and route.where .. ' does not answer' or 'nothing listens'
  system.say(('a client came, but %s on %s port %s'):format(what, route.protocol, route.to))
end

--- Sets `route.addresses`, and `route.good_until`. A container's address passes to another within moments,
--- so its name is looked up often, though only while traffic comes. An outside address outlasts a fault
--- of DNS. A listener's address is cached until a call to it is refused.
function routes.refresh(route)
  local began = system.now()
  local found = routes.addresses(route)
  local ended = system.now()
  if #found > 0 then
    route.addresses = found
    route.is_outside = route.type == 'host' and not resolver.may_be_container(found[1])
  elseif not route.is_outside then
    if not route.addresses or #route.addresses > 0 then routes.report_silence(route) end
    route.addresses = found
  end
  if #route.addresses == 0 then
    route.good_until = ended + math.min(ended - began, 1) + 0.02
  elseif route.type == 'listener' then
    route.good_until = math.huge
  else
    route.good_until = ended + (route.is_outside and 2 or 0.1)
  end
end

--- Has a listener looked for again soon, since a call to it has failed.
function routes.doubt(route)
  if route.good_until == math.huge then route.good_until = system.now() + 0.1 end
end

function routes.is_recent(route) return system.now() < (route.good_until or 0) end

--- Calls `use` with the route's addresses, at once if they are recent. All who wait share one lookup,
--- during which `route.waiting` is set.
function routes.with_recent_addresses(route, use)
  if routes.is_recent(route) then return use(route.addresses) end
  if route.waiting then return table.insert(route.waiting, use) end
  route.waiting = { use }
  system.start_task(function()
    routes.refresh(route)
    local waiting = route.waiting
    route.waiting = nil
    for _, each in ipairs(waiting) do each(route.addresses) end
  end)
end

--- The same for a task, which it suspends meanwhile.
function routes.recent_addresses(route)
  local found, wake
  routes.with_recent_addresses(route, function(addresses)
    found = addresses
    if wake then wake() end
  end)
  if not found then system.suspend(function(waker) wake = waker end) end
  return found
end

return routes
