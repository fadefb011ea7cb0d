# Carries one connection, which is on standard input, to $CONNECT.
#   LOOKUP="PROTOCOL PORT FAMILIES SCOPE"  put the address that listens on PORT in place of the @,
#     or with no $CONNECT print it
#     SCOPE is loopback, any, or own: any, but on the container's own address if that will do
#     SCOPE caller is own, and calls that address even if nothing listens, since a redirect may take the call
#   LOOKUP="name NAME FAMILY"              complete NAME in $CONNECT with the search domain that knows it
#   CLIENT=ADDRESS                         the client's side, if standard input is not a socket
#   LISTEN=ADDRESS                         the Unix socket that the client came in by, for shortcut.sh
#   TAP=LABEL                              write all that passes to the log, in hex

# Prints a socket's address as /proc/net has it, or for a wildcard in the scope `own` an IPv4 address.
find_listener() {
  routes=
  case $3 in own | caller) routes=/proc/net/fib_trie ;; esac
  awk -v port="$(printf ':%04X' "$2")" -v scope="$3" '
    FILENAME ~ /fib_trie/ {
      if (/32 host LOCAL/ && leaf !~ /^127\./ && own == "") own = leaf
      leaf = $2
      next
    }
    ($4 == "0A" || $4 == "07") && substr($2, length($2) - 4) == port {
      address = substr($2, 1, length($2) - 5)
      sub(/^0000000000000000FFFF0000/, "", address)
      if (address ~ /^0+$/) { best = own == "" ? address : own; exit }
      if (address ~ /^(0100007F|0+01000000)$/) { if (own == "") { best = address; exit }; near = address }
      else if (scope != "loopback" && address != "0B00007F") best = address
    }
    END { if (near == "" && scope == "caller") near = own; print best == "" ? near : best }' $routes $1
}

set -- $LOOKUP
if [ "$1" = name ]; then
  if resolve "$2" "$3" 5; then
    CONNECT=${CONNECT%%:*}:$found_name:${CONNECT#*:*:}
  elif command -v nslookup >/dev/null; then
    echo "portside: a client came, but the name $2 does not resolve" >&2
    exit 1
  fi
elif [ "$1" ]; then
  tables=
  case $3 in *4*) tables=/proc/net/$1 ;; esac
  if [ -e "/proc/net/${1}6" ]; then
    case $3 in 64) tables="/proc/net/${1}6 $tables" ;; *) tables="$tables /proc/net/${1}6" ;; esac
  fi
  listener=$(find_listener "${tables:-/dev/null}" "$2" "$4")
  if [ -z "$listener" ]; then
    echo "portside: a client came, but nothing listens on $1 port $2" >&2
    exit 1
  fi
  to_address "$listener"
  [ "$3" != 4 ] || [ "$host" != '[::1]' ] || host=127.0.0.1
  [ "$CONNECT" ] || exec echo "$host"
  CONNECT=${CONNECT%%@*}$host${CONNECT#*@}
  [ -z "$LISTEN" ] || [ "$TAP" ] || [ "$1" != tcp ] || offer_shortcut "$listener"
fi

[ "$TAP" ] || exec socat $FLAGS "${CLIENT:-FD:0,shut-down}" "$CONNECT"

# socat writes its dump byte by byte. Short whole lines keep two connections from mixing.
socat -x $FLAGS FD:0,shut-down "$CONNECT" 2>&1 | awk -v tap="$TAP $$" '
  /^[<>] / { direction = $1; next }
  /^ [0-9a-f][0-9a-f]/ {
    size = length($0)
    for (at = 1; at < size; at += 768) {
      hex = substr($0, at, 768)
      gsub(/ /, "", hex)
      print "data", tap, direction, hex
      fflush()
    }
    next
  }
  NF { print; fflush() }' >&2
