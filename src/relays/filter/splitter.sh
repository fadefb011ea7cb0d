# splitter SESSION_ID FIRST_PORT LAST_PORT
trap 'exit 0' TERM INT
for program in luajit haproxy nft; do
  command -v $program >/dev/null || { echo "the image has no $program" >&2 && exit 1; }
done
install_lua
for module in stream_socket dial http1 matcher split_connection split_callers; do
  eval "printf '%s\n' \"\$LUA_$module\"" >/tmp/$module.lua
done
# Each HAProxy starts from this map, and keeps its own entries in memory.
: >/tmp/filters.map
RULES=$(with_own_addresses "$RULES")
# A fault would otherwise show only when the first filter joins, and nobody would see it.
with_samples() { printf '%s\n' "$1" | sed 's/%table%/sample/g; s/%port%/1/g; s/%inner%/2/g'; }
with_samples "$RULES" >/tmp/sample.nft
with_samples "$HAPROXY_CONFIG" >/tmp/sample.cfg
nft --check -f /tmp/sample.nft || { echo 'nft refused the rules' >&2 && exit 1; }
STATS=/tmp/sample.sock HTTP2=/tmp/other.sock haproxy -q -c -f /tmp/sample.cfg ||
  { echo 'a filter needs HAProxy 2.6 or later' >&2 && exit 1; }
# As process 1, the shell must wait in a way that a signal ends.
RULES=$RULES LUA_PATH='/tmp/?.lua' luajit /tmp/splitter.lua "$@" &
wait $!
