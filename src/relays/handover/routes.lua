-- Routes are written a line for each way to a destination: VIA KEY=PORT KEY=PORT ...
-- VIA is `log`, `host,FAMILY,NAME`, or `listener,FAMILIES,SCOPE` as in connect.sh.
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

function routes.may_be_a_container(address)
  if address:byte() == system.INET6 then return address:byte(9) >= 0xfc end
  local a, b = address:byte(5, 6)
  return a == 10 or (a == 172 and b >= 16 and b < 32) or (a == 192 and b == 168)
end

--- Where a route leads at this moment.
function routes.addresses(route)
  if route.type == 'host' then return system.resolve(route.where, route.to, tonumber(route.family)) end
  local lookup = table.concat({ route.protocol, route.to, route.family, route.where }, ' ')
  local answer = io.popen(("LOOKUP='%s' sh /tmp/connect.sh 2>/dev/null"):format(lookup))
  local host = answer:read('*a'):match '[%x.:]+'
  answer:close()
  return host and system.resolve(host, route.to) or {}
end

function routes.leads_to(route, address)
  for _, now in ipairs(routes.addresses(route)) do
    if now == address then return true end
  end
end

function routes.report_silence(route)
  local what = route.type == 'host' and route.where .. ' does not answer' or 'nothing listens'
  system.say(('a client came, but %s on %s port %s'):format(what, route.protocol, route.to))
end

return routes
