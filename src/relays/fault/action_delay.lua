-- Holds a request back, and then leaves it to the next action. The rule's value has a fault's settings.
local settings = require 'fault_settings'
local timer = require 'timer'

local delay = {}

function delay.handle(_, connection, fault)
  connection:let_server_go()
  timer.sleep(settings.next_delay(fault))
  return false
end

return delay
