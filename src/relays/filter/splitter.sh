# splitter SESSION_ID FIRST_PORT LAST_PORT
trap 'exit 0' TERM INT
for program in luajit haproxy nft; do
  command -v $program >/dev/null || { echo "the image has no $program" >&2 && exit 1; }
done
install_lua
# Each HAProxy starts from these, and keeps its own entries in memory.
: >/tmp/filters.map
: >/tmp/state.acl
RULES=$(with_own_addresses "$RULES")
# As process 1, the shell must wait in a way that a signal ends.
RULES=$RULES LUA_PATH='/tmp/?.lua' luajit /tmp/splitter.lua "$@" &
wait $!
