-- The system calls that the relays need, on little-endian Linux with glibc or musl. An address is a
-- string of a sockaddr's bytes.
local ffi = require 'ffi'
local C = ffi.C

ffi.cdef [[
struct iovec { const void *base; size_t size; };
struct msghdr {
  const void *name; uint32_t name_size; struct iovec *parts; size_t part_count;
  const void *control; size_t control_size; int flags;
};
struct cmsghdr { size_t size; int level, type, data[256]; };
struct addrinfo {
  int flags, family, type, protocol; uint32_t size; void *address; char *name; struct addrinfo *next;
};
struct glob { size_t count; char **paths; void *rest[8]; };
int socket(int, int, int); int bind(int, const char *, uint32_t); int listen(int, int);
int connect(int, const char *, uint32_t); int accept4(int, void *, void *, int); int close(int);
int getsockopt(int, int, int, int *, uint32_t *);
int setsockopt(int, int, int, const void *, uint32_t); int fcntl(int, int, long); int dup2(int, int);
int send(int, const void *, size_t, int); int recv(int, void *, size_t, int);
long sendto(int, const void *, size_t, int, const void *, uint32_t); long read(int, void *, size_t);
int sendmsg(int, struct msghdr *, int); int recvmsg(int, struct msghdr *, int);
int getaddrinfo(const char *, const char *, struct addrinfo *, struct addrinfo **);
void freeaddrinfo(struct addrinfo *); char *strerror(int);
int glob(const char *, int, void *, struct glob *); void globfree(struct glob *);
int fork(void); int getpid(void); int waitpid(int, int *, int); int kill(int, int); int prctl(int, long);
int execlp(const char *, const char *, ...); int setenv(const char *, const char *, int);
struct pollfd { int fd; short events, happened; };
int poll(struct pollfd *, unsigned long, int); int fileno(void *);
int usleep(unsigned); int clock_gettime(int, long *);
int getrlimit(int, uint64_t *); int setrlimit(int, uint64_t *);
]]
ffi.cdef(('struct %s epoll_event { uint32_t events; uint64_t fd; };'):format(
  ffi.arch == 'x64' and '__attribute__((packed))' or ''))
ffi.cdef [[
int epoll_create1(int); int epoll_ctl(int, int, int, struct epoll_event *);
int epoll_wait(int, struct epoll_event *, int, int);
]]

local system = {
  UNIX = 1, INET = 2, INET6 = 10, STREAM = 1, DGRAM = 2, SEQPACKET = 5,
  NONBLOCK = 0x800, CLOEXEC = 0x80000, DONTWAIT = 0x40, NOSIGNAL = 0x4000,
  SOCKET = 1, RIGHTS = 1, EAGAIN = 11, ECONNREFUSED = 111, READABLE = 1, WRITABLE = 4,
  CONTROL_HEADER = ffi.offsetof('struct cmsghdr', 'data'),
  -- The sidecar's own folder. Tests name another.
  SCRATCH = os.getenv 'PORTSIDE_SCRATCH' or '/tmp',
}

function system.say(text) io.stderr:write('portside: ' .. text .. '\n') end

function system.fail(text)
  system.say(text)
  os.exit(1)
end

function system.check(result, what)
  local errno = ffi.errno()
  if result < 0 then system.fail(('cannot %s: %s'):format(what, ffi.string(C.strerror(errno)))) end
  return result
end

function system.read(path)
  local file = io.open(path)
  return file and file:read '*a', file and file:close()
end

--- Readers see the old text or the new one, whole.
function system.write(path, text)
  local draft = path .. '.' .. system.instance
  local file = assert(io.open(draft, 'w'))
  assert(file:write(text))
  assert(file:close())
  os.rename(draft, path)
end

function system.glob(pattern)
  local found, paths = ffi.new 'struct glob', {}
  if C.glob(pattern, 0, nil, found) ~= 0 then return paths end
  for index = 0, tonumber(found.count) - 1 do paths[index + 1] = ffi.string(found.paths[index]) end
  C.globfree(found)
  return paths
end

local time = ffi.new 'long[2]'
local function seconds_of(clock)
  C.clock_gettime(clock, time)
  return tonumber(time[0]) + tonumber(time[1]) / 1e9
end

function system.now() return seconds_of(1) end

--- The time in ms since 1970.
function system.date() return 1000 * seconds_of(0) end

function system.two_bytes(number) return string.char(math.floor(number / 256), number % 256) end

--- The socket address of an IP address in text. Nil for a name, or for another `family` than 4 or 6 asks.
function system.parse_address(host, port, family)
  local NUMERIC_HOST = 4
  local wanted = ({ [4] = system.INET, [6] = system.INET6 })[family] or 0
  local hints = ffi.new('struct addrinfo', NUMERIC_HOST, wanted, system.STREAM)
  local found = ffi.new 'struct addrinfo *[1]'
  if C.getaddrinfo(host, tostring(port), hints, found) ~= 0 then return nil end
  local address = ffi.string(found[0].address, found[0].size)
  C.freeaddrinfo(found[0])
  return address
end

--- The socket address of an IP address of 4 or 16 bytes.
function system.make_address(ip, port)
  local port_bytes, zeros = system.two_bytes(port), '\0\0\0\0'
  if #ip == 4 then return string.char(system.INET, 0) .. port_bytes .. ip .. zeros .. zeros end
  return string.char(system.INET6, 0) .. port_bytes .. zeros .. ip .. zeros
end

function system.ip_of(address)
  return address:byte() == system.INET and address:sub(5, 8) or address:sub(9, 24)
end

--- The bytes of an IP address in text.
function system.parse_ip(text) return system.ip_of(system.parse_address(text, 0)) end

function system.unix(path) return '\1\0' .. path .. '\0' end

function system.socket(address, type) return C.socket(address:byte(), type + system.CLOEXEC, 0) end

function system.set(fd, level, name, value)
  return C.setsockopt(fd, level, name, ffi.new('int[1]', value), 4)
end

function system.get(fd, level, name)
  local value = ffi.new 'int[1]'
  C.getsockopt(fd, level, name, value, ffi.new('uint32_t[1]', 4))
  return value[0]
end

--- While this is on, closing the socket resets it, also when the kernel does that for a killed process.
function system.reset_on_close(fd, is_on)
  local LINGER = 13
  C.setsockopt(fd, system.SOCKET, LINGER, ffi.new('int[2]', is_on and 1 or 0, 0), 8)
end

--- Nil, with the error's number, if it fails. `prepare` gets the socket first.
function system.connect(address, type, prepare)
  local fd = system.socket(address, type)
  if fd >= 0 and (not prepare or prepare(fd) == 0) and C.connect(fd, address, #address) == 0 then
    return fd
  end
  local errno = ffi.errno()
  C.close(fd)
  return nil, errno
end

--- The path appears only once it listens, so one that refuses is surely dead.
function system.listen_at(path, type)
  local address = system.unix(path .. '.new')
  local fd = system.socket(address, type + system.NONBLOCK)
  system.check(C.bind(fd, address, #address), 'make ' .. path)
  C.listen(fd, 4096)
  os.rename(path .. '.new', path)
  return fd
end

local poller, handlers, watched_events = C.epoll_create1(system.CLOEXEC), {}, {}
local EPOLL_ADD, EPOLL_DELETE, EPOLL_MODIFY = 1, 2, 3

function system.unwatch(fd)
  if handlers[fd] then C.epoll_ctl(poller, EPOLL_DELETE, fd, nil) end
  handlers[fd], watched_events[fd] = nil, nil
end

--- `events` is a sum of READABLE and WRITABLE, and by default the first. A handler may be called when
--- neither holds.
function system.watch(fd, handler, events)
  events = events or system.READABLE
  -- The kernel would go on reporting a socket that has ended, even with no event asked for.
  if events == 0 then return system.unwatch(fd) end
  if events ~= watched_events[fd] then
    C.epoll_ctl(poller, handlers[fd] and EPOLL_MODIFY or EPOLL_ADD, fd, ffi.new('struct epoll_event', events, fd))
  end
  handlers[fd], watched_events[fd] = handler, events
end

function system.close(fd)
  -- Closing alone would leave a socket that another process shares in the poller.
  system.unwatch(fd)
  C.close(fd)
end

-- A task is a coroutine that gives way to the event loop while it waits.
local running_task
local deadlines = {}

local function resume(task)
  local outer = running_task
  running_task = task
  assert(coroutine.resume(task))
  running_task = outer
end

function system.start_task(work) resume(coroutine.create(work)) end

--- Suspends the running task. `prepare` gets the function that wakes it.
function system.suspend(prepare)
  local task = running_task
  prepare(function() resume(task) end)
  coroutine.yield()
end

--- Waits until `fd` may be readable or have one of `events`, or until the deadline. Outside a task, it
--- blocks the process.
function system.await(fd, deadline, events)
  if not running_task then
    local patience = math.max(0, math.ceil((deadline - system.now()) * 1000))
    C.poll(ffi.new('struct pollfd', fd, events or system.READABLE), 1, patience)
    return
  end
  deadlines[fd] = deadline
  system.suspend(function(wake)
    system.watch(fd, function()
      deadlines[fd] = nil
      system.unwatch(fd)
      wake()
    end, events)
  end)
end

local function wake_overdue_tasks(now)
  local overdue = {}
  for fd, deadline in pairs(deadlines) do
    if now >= deadline then overdue[#overdue + 1] = fd end
  end
  for _, fd in ipairs(overdue) do handlers[fd]() end
end

--- Calls `on_end` when the peer, which sends nothing more, has gone.
function system.watch_end(fd, on_end)
  system.watch(fd, function()
    if C.recv(fd, time, 1, system.DONTWAIT) < 0 and ffi.errno() == system.EAGAIN then return end
    system.close(fd)
    if on_end then on_end() end
  end)
end

--- `tick` returns the seconds until its next call. `before_wait`, if given, is called after each round of events.
function system.loop(tick, before_wait)
  local events, due = ffi.new 'struct epoll_event[64]', 0
  while true do
    local now = system.now()
    if now >= due then
      due = now + tick()
      wake_overdue_tasks(now)
    end
    if before_wait then before_wait() end
    for index = 0, C.epoll_wait(poller, events, 64, math.ceil((due - now) * 1000)) - 1 do
      local fd = tonumber(events[index].fd)
      if handlers[fd] then handlers[fd](fd) end
    end
  end
end

--- Tells the supervisor whether this program serves.
function system.announce(serves)
  if serves then system.write(os.getenv 'READY', '') else os.remove(os.getenv 'READY') end
end

local limits = ffi.new 'uint64_t[2]'
C.getrlimit(7, limits)
limits[0] = limits[1]
C.setrlimit(7, limits)
system.most_files = tonumber(limits[0])
system.instance = system.read('/proc/sys/kernel/random/uuid'):sub(1, 8)

return system
