ways=''

# way SECTIONS: more of the configuration, since Linux takes at most 128 KiB in one argument
do_way() { ways=$ways$1; }

# haproxy FOLDER ROUTES TAP CONFIG NAME PATIENCE
do_haproxy() {
  require haproxy
  own='' in_hosts='' sources=''
  case $ways in *\$OWN*)
    own=$(ip -o -4 address | awk '$2 != "lo" { sub(/\/.*/, "", $4); print $4; exit }') ;;
  esac
  case $ways in *%address%*)
    sources=$(ip -o address | awk '/scope global/ { sub(/\/.*/, "", $4); if (!seen[$4]++) print $4 }') ;;
  esac
  # HAProxy's resolver does not read /etc/hosts, so such a name is left to late.lua.
  case $ways in *IN_HOSTS*)
    host=${2%% *} && host=${host##*,}
    in_hosts=$(awk -v host="${host%.}" '{ sub(/#.*/, ""); for (i = 2; i <= NF; i++) if ($i == host) { print 1; exit } }' /etc/hosts) ;;
  esac
  printf '%s' "$4$ways" >/tmp/haproxy.template
  OWN=${own:-127.0.0.1} ADDRESSES=$sources IN_HOSTS=$in_hosts run_lua haproxy haproxy "$1" "$2" "$3" /tmp/haproxy.template "$5" "$6"
  unserved="$unserved haproxy"
}

# pem NAME FILE FILE: HAProxy wants a certificate and its key in one file
do_pem() { echo | (umask 077 && cat "$2" - "$3" >"/tmp/$1.pem") || fail "cannot read $2"; }
