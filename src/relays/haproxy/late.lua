-- Carries one connection for which HAProxy found no destination at once. It waits for the
-- destination, or for the sidecar that replaces this one, and then runs socat.
local ffi = require 'ffi'
local routes = require 'routes'
local system = require 'system'
local C = ffi.C

local SNDTIMEO, SETFD = 21, 2
local PASSED_ON = 'PASSED '

--- HAProxy's PROXY line, which ends with the route's line and the destination's port.
local function read_line(client)
  local line, character = '', ffi.new 'char[1]'
  while line:sub(-1) ~= '\n' do
    if C.recv(client, character, 1, 0) ~= 1 then os.exit(0) end
    line = line .. ffi.string(character, 1)
  end
  return line
end

local function give_up_after(fd, seconds)
  return C.setsockopt(fd, system.SOCKET, SNDTIMEO, ffi.new('long[2]', seconds, 0), 2 * ffi.sizeof 'long')
end

local function call(route)
  for _, address in ipairs(routes.addresses(route)) do
    local fd = system.connect(address, system.STREAM, function(fd) return give_up_after(fd, 3) end)
    if fd and not routes.has_left(route, address) then
      give_up_after(fd, 0)
      return fd
    end
    if fd then C.close(fd) end
  end
end

local function call_successor(sidecar, line)
  local latest = system.read(sidecar.latest)
  local fd = latest and latest ~= sidecar.late_socket and system.connect(system.unix(latest), system.STREAM)
  if fd then C.send(fd, PASSED_ON .. line, #PASSED_ON + #line, system.NOSIGNAL) end
  return fd
end

local function count_failure()
  local tally = io.open(system.SCRATCH .. '/failed', 'a')
  tally:write '.'
  tally:close()
end

local function become_socat(client, to, tap)
  C.dup2(client, 0)
  C.setenv('FLAGS', os.getenv 'STREAM_FLAGS' .. (to:find '^OPEN' and ' -u' or ''), 1)
  C.setenv('CONNECT', to, 1)
  C.setenv('TAP', tap, 1)
  C.execlp('sh', 'sh', system.SCRATCH .. '/connect.sh', nil)
end

return function(client, sidecar)
  local line = read_line(client)
  -- A client that an earlier sidecar has passed on may have had another line.
  local route = sidecar.by_line_and_port[line:match '(%d+ %d+)%s*$'] or sidecar.by_port[line:match '(%d+)%s*$']
  local tap = sidecar.taps and route.to or ''
  if route.type == 'log' then return become_socat(client, 'OPEN:/dev/null', tap) end
  local deadline, is_counted = system.now() + sidecar.patience, line:find(PASSED_ON, 1, true)
  while true do
    local own = call(route)
    local fd = own or call_successor(sidecar, line)
    if fd then
      C.fcntl(fd, SETFD, 0)
      return become_socat(client, ('FD:%d,shut-down%s'):format(fd, own and ',' .. os.getenv 'TCP_OPTIONS' or ''), tap)
    end
    if not is_counted then count_failure() end
    is_counted = true
    if system.now() >= deadline then return routes.report_silence(route) end
    C.usleep(250000)
  end
end
