-- filter join DESCRIPTION: keeps a session's filter in the splitter, for as long as this runs.
-- filter count ID: prints how many requests have gone to the session, and how many to the container.
local client = require 'splitter_client'
local system = require 'system'

local PATIENCE_SECONDS = 10

local verb, argument = ...
if verb == 'count' then return print((client.ask('count ' .. argument)) or '') end

local stay_joined, is_announced = client.member(argument), false
local deadline = system.now() + PATIENCE_SECONDS
system.loop(function()
  if not stay_joined() then
    if not is_announced and system.now() > deadline then system.fail 'the splitter does not answer' end
    return 0.05
  end
  if not is_announced then system.announce(true) end
  is_announced = true
  return 0.5
end)
