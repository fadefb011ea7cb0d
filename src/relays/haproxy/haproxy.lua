-- haproxy FOLDER ROUTES TAP CONFIG NAME PATIENCE: runs HAProxy on each holder's sockets. In the file CONFIG, a
-- line `bind %N OPTIONS` stands for the sockets of the Nth line of ROUTES. A sidecar that takes this
-- one's place has the same NAME. A client waits PATIENCE seconds for a destination that is not there.
local ffi = require 'ffi'
local carry_late = require 'late'
local system = require 'system'
local take = require 'take'
local C = ffi.C

local folder, listed, tap, template, name, patience = ...
local SETFD, SET_PDEATHSIG, NOHANG, SOFT_STOP = 2, 1, 1, 10
-- Each connection takes two files, so under a low limit two processes share the work.
local COPIES = system.most_files < 32768 and 2 or 1
local SECOND_COPY_DELAY_US = 400000
-- A range for each copy, below the splitter's ports. Both are above the ports that Linux gives to clients, since a
-- port that HAProxy has bound is lost to every other client for a minute.
local SOURCE_PORTS = { '61000-63199', '63200-65399' }

local routes = require('routes').parse('tcp', listed)
local sidecar = {
  late_socket = ('%s/late-%s.sock'):format(folder, system.instance),
  latest = ('%s/latest-%s'):format(folder, name),
  taps = tap ~= '',
  patience = tonumber(patience),
  by_port = {},
  by_line_and_port = {},
}
for _, route in pairs(routes) do
  sidecar.by_port[route.to] = route
  sidecar.by_line_and_port[route.line .. ' ' .. route.to] = route
end
C.setenv('LATE', sidecar.late_socket, 1)

-- A line with %address% stands for one line for each address in the variable ADDRESSES.
local config = system.read(template):gsub('[^\n]+', function(line)
  if not line:find('%address%', 1, true) then return line end
  return (os.getenv('ADDRESSES'):gsub('%S+', function(address) return (line:gsub('%%address%%', address)) end))
end)

-- By process id: true for an HAProxy that must run, and false for whatever may end.
local children = {}

local function spawn(is_needed, work)
  local pid = C.fork()
  if pid == 0 then
    work()
    os.exit(1)
  end
  if pid > 0 then children[pid] = is_needed end
  return pid
end

local function reap()
  for pid in function() return C.waitpid(-1, nil, NOHANG) end do
    if pid <= 0 then return end
    if children[pid] then system.fail 'haproxy ended' end
    children[pid] = nil
  end
end

local function config_file(pid) return ('%s/haproxy-%d.cfg'):format(system.SCRATCH, pid) end
local function stats_socket(pid) return ('%s/stats-%d.sock'):format(system.SCRATCH, pid) end

local function become_haproxy(sockets, copy)
  C.prctl(SET_PDEATHSIG, SOFT_STOP)
  -- One copy is enough to serve at first, and a second would slow the start of the session's other sidecars.
  if copy > 1 then C.usleep(SECOND_COPY_DELAY_US) end
  for fd in pairs(sockets) do C.fcntl(fd, SETFD, 0) end
  local path = config_file(C.getpid())
  system.write(path, (config:gsub('bind %%(%d+)([^\n]*)', function(line, options)
    local binds = {}
    for fd, route in pairs(sockets) do
      if route.line == tonumber(line) then
        binds[#binds + 1] = ('bind fd@%d name %s%s'):format(fd, route.to, options)
      end
    end
    return binds[1] and table.concat(binds, '\n') or 'disabled'
  end)))
  C.setenv('STATS', stats_socket(C.getpid()), 1)
  C.setenv('SOURCE_PORTS', SOURCE_PORTS[copy], 1)
  -- glibc would give each large buffer back to the kernel, and fetch it again for the next client.
  C.setenv('MALLOC_MMAP_THRESHOLD_', '1048576', 1)
  C.setenv('MALLOC_TRIM_THRESHOLD_', '33554432', 1)
  C.execlp('haproxy', 'haproxy', '-db', '-f', path, nil)
end

local function await_start(pid)
  repeat
    C.usleep(3000)
    reap()
    local fd = system.connect(system.unix(stats_socket(pid)), system.STREAM)
  until fd and C.close(fd)
end

local function serve(sockets)
  local pids = {}
  for copy = 1, COPIES do
    pids[copy] = system.check(spawn(true, function() become_haproxy(sockets, copy) end), 'start haproxy')
  end
  await_start(pids[1])
  for fd in pairs(sockets) do C.close(fd) end
  system.write(sidecar.latest, sidecar.late_socket)
  return function()
    for _, pid in ipairs(pids) do
      children[pid] = false
      C.kill(pid, SOFT_STOP)
      os.remove(stats_socket(pid))
      os.remove(config_file(pid))
    end
  end
end

system.watch(system.listen_at(sidecar.late_socket, system.STREAM), function(listener)
  local client = C.accept4(listener, nil, nil, system.CLOEXEC)
  if client < 0 then return end
  spawn(false, function() carry_late(client, sidecar) end)
  C.close(client)
end)

take('tcp', folder, routes, serve, function(is_leaving)
  reap()
  if not is_leaving or next(children) then return end
  os.remove(sidecar.late_socket)
  os.exit(0)
end)
