-- Sends a request to the container. This is the default action, so it has no rules and no map.
local container = {}

-- The address 0.0.0.0 stands for the one that the caller called.
container.haproxy = [[
  server container 0.0.0.0:%port% proto h2
]]

function container.handle(request, connection)
  connection:forward(request, connection.container)
  return true
end

return container
