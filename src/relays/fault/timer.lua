-- A timer that is exact to well under a millisecond, which the loop's own tick is not.
local ffi = require 'ffi'
local system = require 'system'
local C = ffi.C

ffi.cdef 'int timerfd_create(int, int); int timerfd_settime(int, int, const long *, long *);'

local MONOTONIC, ABSOLUTE = 1, 1
local setting = ffi.new 'long[4]'

local timer = {}

--- Returns a descriptor that becomes readable at the time that `set` gives it, or a negative number.
function timer.new() return C.timerfd_create(MONOTONIC, system.NONBLOCK + system.CLOEXEC) end

--- `time` is on the clock of system.now. Without it, the timer is off.
function timer.set(fd, time)
  local seconds, fraction = math.modf(time or 0)
  setting[2], setting[3] = seconds, fraction * 1e9
  C.timerfd_settime(fd, ABSOLUTE, setting, nil)
end

--- Suspends the running task.
function timer.sleep(seconds)
  local fd = system.check(timer.new(), 'make a timer')
  timer.set(fd, system.now() + seconds)
  system.await(fd, math.huge)
  C.close(fd)
end

return timer
