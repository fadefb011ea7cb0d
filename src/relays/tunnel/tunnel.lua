-- The sidecar's end of a tunnel. It makes the calls that Portside asks for on standard input, and passes
-- its own callers to Portside. It ends when that stream does, or when Portside has been silent for 10 s.
local callers = require 'callers'
local ffi = require 'ffi'
local new_tcp_channel = require 'tcp_channel'
local routes = require 'routes'
local stream = require 'stream'
local system = require 'system'
local udp_channel = require 'udp_channel'

local HEARTBEAT_SECONDS, SILENCE_SECONDS = 2, 10

local channels, known_routes = {}, {}

local function route_to(protocol, destination)
  local key = protocol .. ' ' .. destination
  known_routes[key] = known_routes[key] or routes.parse(protocol, destination).to
  return known_routes[key] or stream.refuse 'it names no destination'
end

local function open(number, type, destination)
  if channels[number] then stream.refuse(('channel %d is open already'):format(number)) end
  local function on_close() channels[number] = nil end
  if type == stream.OPEN_UDP then
    channels[number] = udp_channel.new(number, route_to('udp', destination), on_close)
  else
    channels[number] = new_tcp_channel(number, on_close)
    channels[number]:call(route_to('tcp', destination))
  end
end

--- A frame may cross its channel's reset on the way, so one for an unknown channel is no fault.
local function on_frame(number, type, payload, size)
  if type == stream.OPEN_TCP or type == stream.OPEN_UDP then return open(number, type, ffi.string(payload, size)) end
  -- The answer to a numbered heartbeat tells Portside that all its earlier frames have arrived.
  if type == stream.HEARTBEAT then return number ~= 0 and stream.send(number, stream.HEARTBEAT) end
  local channel = channels[number]
  if not channel then return end
  if type == stream.RESET then channel:abort() else channel:receive(type, payload, size) end
end

callers.start(channels)
os.remove(system.SCRATCH .. '/tunnel-starting')
stream.start(on_frame, function()
  for _, channel in pairs(channels) do
    if channel.resume then channel:resume() end
  end
end)

system.loop(function()
  local now = system.now()
  if now - stream.heard_at > SILENCE_SECONDS then stream.finish() end
  callers.tick(now)
  stream.send(0, stream.HEARTBEAT)
  -- From this, any machine can tell that Portside has gone.
  system.write(system.SCRATCH .. '/tunnel-heard', ('%d\n'):format(os.time() - (now - stream.heard_at)))
  udp_channel.expire(now)
  return HEARTBEAT_SECONDS
end, stream.flush)
