# Pauses the supervisor's programs, which are those of its session. Pausing an exec that is just starting
# would keep the engine from stopping the sidecar.
kill -STOP $(cat /proc/[0-9]*/stat | awk '$6 == 1 && $1 != 1 { print $1 }') 2>/dev/null
# They go on by themselves, in case Portside is killed before it has stopped the sidecar.
(sleep 30 && kill -CONT -1) </dev/null >/dev/null 2>&1 &
