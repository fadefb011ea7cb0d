-- fault SETTINGS RULES RULES6: keeps a fault in force until its time is over, or until it is told to end.
-- All that it does to the namespace belongs to this process, so the fault also ends if the process is killed.
-- fault.sh has the scripts that speak to it through files.
local settings = require 'fault_settings'
local system = require 'system'
local watch_callers = require 'caller_watch'

local description, ip_rules, ip6_rules = ...
local values = settings.read(description)
-- A caller that has left must be noticed before the engine can start another container with its address.
local TICK_SECONDS, LEASH_SECONDS = values.from and 0.015 or 0.04, 10

local function path_of(name) return ('%s/fault-%s'):format(system.SCRATCH, name) end
local function exists(name) return system.read(path_of(name)) ~= nil end

local function is_over() return values.ends_at and system.date() >= values.ends_at end

local ports, callers = {}, settings.caller_set(values)
for _, port in ipairs(values.ports) do ports[port] = true end

--- A relay or a splitter has its callers on a port of its own.
local function is_call(connection)
  local port = connection.port
  if callers and not callers[connection.remote_ip] then return false end
  return ports[port] or (port >= values.first_diverted_port and port <= values.last_diverted_port)
end

local function start()
  local kind = require(values.effect == 'requests' and 'request_fault' or 'packet_fault')
  return kind(values, { ip = ip_rules, ip6 = ip6_rules }, is_call, description)
end

local fault = not (is_over() or exists 'ended') and start()
local tend_callers = watch_callers(values.from or {}, function(addresses)
  fault:forget_caller(addresses)
  system.say(('down: caller %s has left, and the fault has let go of its address'):format(addresses[1]))
end)
local leash_deadline = values.has_leash and system.now() + LEASH_SECONDS

local function write_counts() system.write(path_of 'counts', ('%d %d\n'):format(fault:counts())) end

local function stop()
  if is_over() then write_counts() end
  fault:stop()
  fault = nil
  if not is_over() then system.say 'down: fault was ended, since the process that held it has let go' end
end

os.remove(path_of 'idle')
system.announce(true)
system.loop(function()
  if leash_deadline and system.now() > leash_deadline then
    leash_deadline = nil
    if not exists 'leash' then system.write(path_of 'ended', '') end
  end
  local must_end = is_over() or exists 'ended'
  if not fault then
    -- The supervisor starts this program again.
    if not must_end then os.exit(0) end
    if not exists 'idle' then system.write(path_of 'idle', '') end
    os.remove(path_of 'asked')
    return 0.25
  end
  tend_callers()
  fault:tend()
  if exists 'asked' then
    write_counts()
    os.remove(path_of 'asked')
  end
  if must_end and fault:can_stop() then stop() end
  return TICK_SECONDS
end)
