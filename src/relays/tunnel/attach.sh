# Becomes the sidecar's end of the tunnel. The one before it may not have noticed that its stream is dead.
old=$(cat /tmp/tunnel.pid 2>/dev/null)
while [ "$(cat "/proc/${old:-0}/comm" 2>/dev/null)" = luajit ]; do kill -9 "$old" && sleep 0.01; done
# The program removes this once it takes the callers.
: >/tmp/tunnel-starting
echo $$ >/tmp/tunnel.pid
LUA_PATH='/tmp/?.lua' exec luajit /tmp/tunnel.lua
