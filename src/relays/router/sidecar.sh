# name FOLDER NAME SOCKET: have the router send a name's requests to this socket
do_name() {
  { echo "$3" >"$1/$2.new" && mv "$1/$2.new" "$1/$2.name"; } || fail "cannot write to the router's volume"
  add_name "$1" "$2" >/dev/null
  true
}

# entry CONFIG: pass the connections of other containers on to the router
do_entry() {
  printf '%s\n' "$1" >/tmp/entry.cfg
  serve haproxy haproxy -db -f /tmp/entry.cfg
}
