# install_lua: writes each module that $lua_modules names to /tmp, from the variable LUA_NAME
install_lua() {
  install_connect
  for module in $lua_modules; do
    eval "text=\$LUA_$module"
    [ -z "$text" ] || [ -e "/tmp/$module.lua" ] || printf '%s\n' "$text" >"/tmp/$module.lua"
  done
}

# run_lua NAME PROGRAM ARGUMENT...
run_lua() {
  install_lua
  label=$1 program=$2
  shift 2
  LUA_PATH='/tmp/?.lua' announce "$label" luajit "/tmp/$program.lua" "$@"
}
