# Runs the Lua module `program` with this script's arguments.
command -v luajit >/dev/null || { echo 'the image has no luajit' >&2 && exit 1; }
install_lua
LUA_PATH='/tmp/?.lua' exec luajit /tmp/program.lua "$@"
