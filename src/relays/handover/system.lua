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
int setsockopt(int, int, int, const void *, uint32_t); int fcntl(int, int, long); int dup2(int, int);
int send(int, const void *, size_t, int); int recv(int, void *, size_t, int);
int sendmsg(int, struct msghdr *, int); int recvmsg(int, struct msghdr *, int);
int getaddrinfo(const char *, const char *, struct addrinfo *, struct addrinfo **);
void freeaddrinfo(struct addrinfo *); char *strerror(int);
int glob(const char *, int, void *, struct glob *); void globfree(struct glob *);
int fork(void); int getpid(void); int waitpid(int, int *, int); int kill(int, int); int prctl(int, long);
int execlp(const char *, const char *, ...); int setenv(const char *, const char *, int);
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
  SOCKET = 1, RIGHTS = 1, EAGAIN = 11, ECONNREFUSED = 111,
  CONTROL_HEADER = ffi.offsetof('struct cmsghdr', 'data'),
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
function system.now()
  C.clock_gettime(1, time)
  return tonumber(time[0]) + tonumber(time[1]) / 1e9
end

--- `family` is 4, 6 or nil.
function system.resolve(host, port, family)
  local hints = ffi.new('struct addrinfo', 0, ({ [4] = system.INET, [6] = system.INET6 })[family] or 0, 1)
  local found, addresses = ffi.new 'struct addrinfo *[1]', {}
  if C.getaddrinfo(host, tostring(port), hints, found) ~= 0 then return addresses end
  local entry = found[0]
  while entry ~= nil do
    addresses[#addresses + 1], entry = ffi.string(entry.address, entry.size), entry.next
  end
  C.freeaddrinfo(found[0])
  return addresses
end

function system.unix(path) return '\1\0' .. path .. '\0' end

function system.socket(address, type) return C.socket(address:byte(), type + system.CLOEXEC, 0) end

function system.set(fd, level, name, value)
  return C.setsockopt(fd, level, name, ffi.new('int[1]', value), 4)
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

local poller, handlers = C.epoll_create1(system.CLOEXEC), {}

--- A handler may be called when there is nothing to read.
function system.watch(fd, on_readable)
  handlers[fd] = on_readable
  C.epoll_ctl(poller, 1, fd, ffi.new('struct epoll_event', 1, fd))
end

function system.close(fd)
  -- Closing alone would leave a socket that another process shares in the poller.
  if handlers[fd] then C.epoll_ctl(poller, 2, fd, nil) end
  handlers[fd] = nil
  C.close(fd)
end

--- Calls `on_end` when the peer, which sends nothing more, has gone.
function system.watch_end(fd, on_end)
  system.watch(fd, function()
    if C.recv(fd, time, 1, system.DONTWAIT) < 0 and ffi.errno() == system.EAGAIN then return end
    system.close(fd)
    if on_end then on_end() end
  end)
end

--- `tick` returns the seconds until its next call.
function system.loop(tick)
  local events, due = ffi.new 'struct epoll_event[64]', 0
  while true do
    local now = system.now()
    if now >= due then due = now + tick() end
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
