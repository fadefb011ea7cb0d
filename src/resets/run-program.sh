# Runs the Lua program in $PROGRAM with this script's arguments.
command -v luajit >/dev/null || { echo 'the image has no luajit' >&2 && exit 1; }
printf '%s\n' "$LUA_system" >/tmp/system.lua
printf '%s\n' "$LUA_nft_table" >/tmp/nft_table.lua
printf '%s\n' "$LUA_last_heard" >/tmp/last_heard.lua
printf '%s\n' "$PROGRAM" >/tmp/program.lua
LUA_PATH='/tmp/?.lua' exec luajit /tmp/program.lua "$@"
