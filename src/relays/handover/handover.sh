# Each module's text is in the variable LUA_MODULE.
install_lua() {
  install_connect
  for module in system dns resolver routes take listeners datagrams flow_table hold flow haproxy late \
    silent_clients stream tcp_channel udp_channel callers tunnel nft_table \
    splitter_client filter; do
    eval "text=\$LUA_$module"
    [ -z "$text" ] || [ -e /tmp/$module.lua ] || printf '%s\n' "$text" >/tmp/$module.lua
  done
}

# run_lua NAME PROGRAM ARGUMENT...
run_lua() {
  install_lua
  label=$1 program=$2
  shift 2
  LUA_PATH='/tmp/?.lua' announce "$label" luajit "/tmp/$program.lua" "$@"
}

# hold PROTOCOL FOLDER SOCKETS
do_hold() { run_lua "$1-sockets" hold "$1" "$2" "$3"; }
