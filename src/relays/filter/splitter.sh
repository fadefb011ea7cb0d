# splitter SESSION_ID FIRST_PORT LAST_PORT
trap 'exit 0' TERM INT
for program in luajit haproxy nft; do
  command -v $program >/dev/null || { echo "the image has no $program" >&2 && exit 1; }
done
install_lua
export LUA_PATH='/tmp/?.lua'
RULES=$(with_own_addresses "$RULES")
# A fault would otherwise show only when the first filter joins, and nobody would see it.
with_samples() { printf '%s\n' "$1" | sed 's/%table%/sample/g; s/%port%/1/g; s/%inner%/2/g; s/%groups%/3/g'; }
with_samples "$RULES" >/tmp/sample.nft
config=$(luajit -e "io.write(require('rules').prepare_haproxy(os.getenv 'HAPROXY_CONFIG'))") || exit 1
with_samples "$config" >/tmp/sample.cfg
nft --check -f /tmp/sample.nft || { echo 'nft refused the rules' >&2 && exit 1; }
STATS=/tmp/sample.sock HTTP2=/tmp/other.sock INQUIRIES=/tmp/third.sock haproxy -q -c -f /tmp/sample.cfg ||
  { echo 'a filter needs HAProxy 2.6 or later' >&2 && exit 1; }
# As process 1, the shell must wait in a way that a signal ends.
HAPROXY_HAS_LUA=$(haproxy -cc 'feature(LUA)' && echo yes) RULES=$RULES luajit /tmp/splitter.lua "$@" &
wait $!
