-- Resets connections of the sidecar whose processes this helper can see. socat and HAProxy cannot be told to,
-- and the kernel closes a killed process's sockets as if their streams were whole.
--   reset_sockets now INODE...   resets these sockets, and the relay then ends their other sides
--   reset_sockets on-exit        pauses the relays, and makes all their connections end in a reset
local ffi = require 'ffi'
local system = require 'system'
local C = ffi.C

ffi.cdef 'long syscall(long, long, long, long); long readlink(const char *, char *, size_t);'

-- These two have the same numbers on every architecture.
local PIDFD_OPEN, PIDFD_GETFD = 434, 438
local ESRCH, EBADF, ACCEPTCONN, SIGCONT, SIGSTOP, EVERYONE = 3, 9, 30, 18, 19, -1
local GRACE_SECONDS = 10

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

--- Calls `use` with a copy of each connected socket, and its inode. A listener is left out, since it would
--- pass a setting on to the clients of another sidecar.
local function each_connection(use)
  for _, folder in ipairs(system.glob '/proc/[0-9]*') do
    local process = call(PIDFD_OPEN, tonumber(folder:match '%d+'), 0)
    for _, path in ipairs(process and system.glob(folder .. '/fd/*') or {}) do
      local inode = ffi.string(link, math.max(0, tonumber(C.readlink(path, link, 64)))):match '^socket:%[(%d+)'
      local fd = inode and call(PIDFD_GETFD, process, tonumber(path:match '%d+$'))
      if fd and system.get(fd, system.SOCKET, ACCEPTCONN) == 0 then use(fd, inode) end
      if fd then C.close(fd) end
    end
    if process then C.close(process) end
  end
end

local function reset_now(...)
  local wanted, no_address = {}, ('\0'):rep(16)
  for _, inode in ipairs { ... } do wanted[inode] = true end
  each_connection(function(fd, inode)
    -- Connecting a TCP socket to no address resets it.
    if wanted[inode] then C.connect(fd, no_address, #no_address) end
  end)
  print 'done'
end

local function reset_on_exit()
  -- A relay that still ran would see another sidecar go, and pass that on as a clean close.
  C.kill(EVERYONE, SIGSTOP)
  each_connection(function(fd) system.reset_on_close(fd, true) end)
  print 'done'
  io.flush()
  -- This helper dies with the sidecar. If it still lives, Portside was killed or suspended before it stopped that.
  system.await(0, system.now() + GRACE_SECONDS)
  each_connection(function(fd) system.reset_on_close(fd, false) end)
  C.kill(EVERYONE, SIGCONT)
end

if ... == 'now' then reset_now(select(2, ...)) else reset_on_exit() end
