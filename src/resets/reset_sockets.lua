-- Resets connections of the sidecar whose processes this helper can see. socat and HAProxy cannot be told to,
-- and the kernel closes a killed process's sockets as if their streams were whole.
--   now INODE...   resets these sockets, and so the other sides of their connections
--   on-exit        pauses the relays, and makes all their connections end in a reset
--   on-hang-up     pauses the relays, and then resets the connections whose other sidecar has gone meanwhile
-- The last two go on when a line or the end comes on standard input.
local ffi = require 'ffi'
local system = require 'system'
local C = ffi.C

ffi.cdef 'long syscall(long, long, long, long); long readlink(const char *, char *, size_t);'

-- These two have the same numbers on every architecture.
local PIDFD_OPEN, PIDFD_GETFD = 434, 438
local ESRCH, EBADF, SIGCONT, SIGSTOP, EVERYONE = 3, 9, 18, 19, -1
local ACCEPTCONN, PROTOCOL, DOMAIN, HUNG_UP, TCP = 30, 38, 39, 16, 6
local GRACE_SECONDS, CLOSING_SECONDS = 10, 1

local link = ffi.new 'char[64]'

--- Returns the result of a system call, or nil if the process or its descriptor has gone meanwhile.
local function call(number, first, second)
  local result = tonumber(C.syscall(number, first, second, 0))
  local errno = ffi.errno()
  if result >= 0 then return result end
  if errno == ESRCH or errno == EBADF then return nil end
  C.kill(EVERYONE, SIGCONT)
  ffi.errno(errno)
  system.check(result, "reach the relay's sockets")
end

--- Calls `use` with a copy of each connected socket, its inode and its process. A listener is left out, since it would
--- pass a setting on to the clients of another sidecar.
local function each_connection(use)
  for _, folder in ipairs(system.glob '/proc/[0-9]*') do
    local process = call(PIDFD_OPEN, tonumber(folder:match '%d+'), 0)
    for _, path in ipairs(process and system.glob(folder .. '/fd/*') or {}) do
      local inode = ffi.string(link, math.max(0, tonumber(C.readlink(path, link, 64)))):match '^socket:%[(%d+)'
      local fd = inode and call(PIDFD_GETFD, process, tonumber(path:match '%d+$'))
      if fd and system.get(fd, system.SOCKET, ACCEPTCONN) == 0 then use(fd, inode, folder) end
      if fd then C.close(fd) end
    end
    if process then C.close(process) end
  end
end

local function is_unix(fd) return system.get(fd, system.SOCKET, DOMAIN) == system.UNIX end

--- Connecting a TCP socket to no address resets it.
local function reset(fd) C.connect(fd, ('\0'):rep(16), 16) end

--- A relay that still ran would see another sidecar go, and pass that on as a clean close.
--- As in pause.sh, only the processes of the supervisor's session are paused.
--- With `program` only its processes are paused. Returns their ids.
local function pause_relays(program)
  local paused = {}
  for _, folder in ipairs(system.glob '/proc/[0-9]*') do
    local pid, name = (system.read(folder .. '/stat') or ''):match '^(%d+) (%b()) %a %d+ %d+ 1 '
    if pid and (not program or name == '(' .. program .. ')') then
      C.kill(tonumber(pid), SIGSTOP)
      paused[#paused + 1] = tonumber(pid)
    end
  end
  return paused
end

--- The wait has a bound, since Portside may be suspended before it has stopped the sidecars.
local function await_portside()
  print 'done'
  io.flush()
  system.await(0, system.now() + GRACE_SECONDS)
end

--- The Unix sockets whose other end has closed, each with its process.
local function find_hung_up()
  local processes = {}
  each_connection(function(fd, inode, process)
    local state = ffi.new('struct pollfd', fd)
    C.poll(state, 1, 0)
    if is_unix(fd) and bit.band(state.happened, HUNG_UP) ~= 0 then processes[inode] = process end
  end)
  return processes
end

--- socat has a process for each connection, which passes the end of its Unix socket on as a clean close.
--- This resets the connections of those whose Unix socket has hung up since `before`.
local function reset_cut_off(before)
  local cut_off = {}
  for inode, process in pairs(find_hung_up()) do cut_off[process] = cut_off[process] or not before[inode] end
  each_connection(function(fd, _, process)
    if cut_off[process] and not is_unix(fd) and system.read(process .. '/comm') == 'socat\n' then reset(fd) end
  end)
end

local function await_closing(inodes)
  local deadline, is_open = system.now() + CLOSING_SECONDS, true
  while is_open and system.now() < deadline do
    C.usleep(10000)
    is_open = false
    each_connection(function(_, inode) is_open = is_open or inodes[inode] end)
  end
  -- The relay closes a connection's two sockets one after the other.
  C.usleep(20000)
end

local modes = {}

--- An HAProxy that learns of a client's reset by writing closes the other side cleanly. Each HAProxy has the clients
--- of only one namespace, so this resets all TCP sockets of those that have a wanted one.
local function reset_with_haproxies(wanted)
  local doomed = {}
  each_connection(function(_, inode, process)
    if wanted[inode] and system.read(process .. '/comm') == 'haproxy\n' then doomed[process] = true end
  end)
  for process in pairs(doomed) do C.kill(tonumber(process:match '%d+'), SIGSTOP) end
  each_connection(function(fd, inode, process)
    if doomed[process] and not wanted[inode] and system.get(fd, system.SOCKET, PROTOCOL) == TCP then reset(fd) end
  end)
  each_connection(function(fd, inode)
    if wanted[inode] then reset(fd) end
  end)
  for process in pairs(doomed) do C.kill(tonumber(process:match '%d+'), SIGCONT) end
end

--- A client that had to wait was handed to a socat, which has the other side of its connection.
function modes.now(...)
  local wanted = {}
  for _, inode in ipairs { ... } do wanted[inode] = true end
  local paused = pause_relays 'socat'
  local before = #paused > 0 and find_hung_up()
  reset_with_haproxies(wanted)
  if before then
    await_closing(wanted)
    reset_cut_off(before)
  end
  for _, pid in ipairs(paused) do C.kill(pid, SIGCONT) end
  print 'done'
end

--- This helper dies with the sidecar, so it only gets past the wait if that was not stopped after all.
modes['on-exit'] = function()
  pause_relays()
  each_connection(function(fd) system.reset_on_close(fd, true) end)
  await_portside()
  each_connection(function(fd) system.reset_on_close(fd, false) end)
  C.kill(EVERYONE, SIGCONT)
end

modes['on-hang-up'] = function()
  pause_relays()
  local before = find_hung_up()
  await_portside()
  reset_cut_off(before)
  C.kill(EVERYONE, SIGCONT)
end

modes[...](select(2, ...))
