-- Sends a request to a session's relay. The rule's value is the relay's port on loopback.
local system = require 'system'

local relay = {}

relay.haproxy = [[
  http-request set-var(txn.relay) var(txn.head),map_reg_int(%map%,0)
  http-request track-sc0 var(txn.relay) table counts
  http-request set-dst-port var(txn.relay) if { var(txn.relay) -m int gt 0 }
  use-server relay if { var(txn.relay) -m int gt 0 }
  server relay 127.0.0.1 weight 0 proto h2
]]

function relay.handle(request, connection, port)
  connection:forward(request, system.make_address('\127\0\0\1', port), port)
  return true
end

return relay
