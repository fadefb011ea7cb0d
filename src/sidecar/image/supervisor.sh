# Process 1 of a sidecar. Its arguments are directives, and are never evaluated:
#   rules RULES                              load nft rules, before anything listens
#   follow HOST ON_ADDRESS ON_LOSS           load nft rules whenever the address of HOST changes
#   relay FLAGS LISTEN CONNECT               keep a socat running
#   call FLAGS LISTEN CONNECT LOOKUP TAP     the same, with connect.sh run for each connection
#   own TABLE RULES                          hold an nft table that the kernel drops when we die
# In RULES, %ipv4%, %ipv6% and %interfaces% stand for this namespace's own.

say() { printf 'portside: %s\n' "$*" >&2; }

fail() {
  say "failed: $*"
  exit 1
}

set -f
# Under userns-remap, the two ends of a hop may be different users.
umask 0
trap 'exit 0' TERM INT
trap 'exit 1' USR1

# keep_alive NAME COMMAND...
keep_alive() {
  name=$1 delay=1
  shift
  while :; do
    read -r started _ </proc/uptime
    "$@"
    status=$?
    if [ ! -e /tmp/ready ]; then
      say "failed: $name did not start"
      kill -USR1 $$
      exit
    fi
    read -r ended _ </proc/uptime
    [ $((${ended%.*} - ${started%.*})) -lt 10 ] || delay=1
    report="down: $name ended with status $status; restarting in $delay s"
    say "$report"
    echo "portside: $report" >"/tmp/down-$job"
    sleep $delay
    rm "/tmp/down-$job"
    say "restarting: $name"
    delay=$((delay < 30 ? delay * 2 : 60))
  done
}

# own_addresses inet|inet6 FIELD. nft's fib would tell as much, but the kernels of VMs may lack it.
own_addresses() {
  ip -o address | awk -v family="$1" -v field="$2" '
    $3 ~ family { sub(/(:|\/[0-9]+)$/, "", $field); if (!seen[$field]++) printf ", %s", $field }'
}

# load_rules RULES [NFT_OPTION]
load_rules() {
  command -v nft >/dev/null || fail 'the image has no nft'
  loaded=${1//%ipv4%/127.0.0.1$(own_addresses 'inet$' 4)}
  loaded=${loaded//%ipv6%/::1$(own_addresses inet6 4)}
  loaded=${loaded//%interfaces%/1$(own_addresses inet 1)}
  printf '%s\n' "$loaded" >/tmp/rules
  nft $2 -f /tmp/rules || fail 'nft refused the rules'
}

hold_table() {
  # Opened for writing too, so that nft never sees the end of its input.
  nft -i <>/tmp/table >/dev/null 2>&1 &
  printf '%s\n' "$1" >/tmp/table
  wait $!
}

# Sets $found to the IPv4 addresses of a host, with a space on each side of each.
resolve() {
  found=' ' answering=
  while read -r entry names; do
    case " $names " in *" $1 "*) case $entry in *:* | \#*) ;; *) found=" $entry " && return ;; esac ;; esac
  done </etc/hosts
  for word in $(nslookup -type=a -timeout=1 "$1" 2>/dev/null); do
    case $answering$word in
      Name:) answering=yes ;;
      yes*[!0-9.]*) ;;
      yes*.*.*.*) found="$found$word " ;;
    esac
  done
}

# track HOST ON_ADDRESS ON_LOSS. Each address gets a new conntrack zone, which ends old UDP flows.
# A neighbour's address passes to another container within moments, so it is watched closely and
# dropped when its name goes. An outside address outlasts a fault of DNS.
track() {
  resolve "$1"
  case $found in
    *" ${address:-none} "*) ;;
    ' ')
      [ "$address" ] && [ "$is_neighbour" ] || return 0
      load_rules "$3"
      address= pause=1
      say "$1 is gone"
      ;;
    *)
      address=${found# } && address=${address%% *} zone=$((${zone:-0} % 60000 + 1))
      rules=${2//%address%/$address}
      load_rules "${rules//%zone%/$zone}"
      case $(ip route get "$address") in
        *' via '*) is_neighbour= pause=2 ;;
        *) is_neighbour=yes pause=0.1 ;;
      esac
      say "$1 is at $address"
      ;;
  esac
}

follow() {
  while sleep "${pause:-1}"; do track "$@"; done
}

# Only our own sockets count, since on a shared network another program may hold the port. Each counts
# once, since a table that grows while it is read repeats lines.
count_listening() {
  set +f
  ls -l /proc/[0-9]*/fd 2>/dev/null | awk '
    FILENAME !~ /^.proc/ { ours[$NF] = 1; next }
    { socket = "" }
    FILENAME ~ /unix/ && $4 == "00010000" { socket = "socket:[" $7 "]" }
    FILENAME !~ /unix/ && ($4 == "0A" || $4 == "07") { socket = "socket:[" $10 "]" }
    socket in ours { total += socket != ""; delete ours[socket] }
    END { print total + 0 }' - $tables
}

say starting
command -v socat >/dev/null || fail 'the image has no socat'
rm -f /tmp/ready /tmp/table
printf '%s\n' "$PORTSIDE_CONNECT" >/tmp/connect.sh
unset PORTSIDE_SCRIPT PORTSIDE_CONNECT
relays=0 job=0 tables= got=
for table in /proc/net/tcp /proc/net/tcp6 /proc/net/udp /proc/net/udp6 /proc/net/unix; do
  [ ! -e $table ] || tables="$tables $table"
done

# `shift` would rewrite the whole list each time, and every child would keep its own copy of it.
for argument; do
  case $got in
    '') verb=$argument got=0 ;;
    0) first=$argument got=1 ;;
    1) second=$argument got=2 ;;
    2) third=$argument got=3 ;;
    3) fourth=$argument got=4 ;;
    4) got=5 ;;
  esac
  case $verb/$got in
    rules/1) load_rules "$first" ;;
    follow/3)
      track "$first" "$second" "$third"
      keep_alive "$first" follow "$first" "$second" "$third" &
      ;;
    relay/3)
      keep_alive "${second%%,*}" socat $first "$second" "$third" &
      relays=$((relays + 1))
      ;;
    call/5)
      keep_alive "${second%%,*}" env "FLAGS=$first" "CONNECT=$third" "LOOKUP=$fourth" "TAP=$argument" \
        socat "$second" 'EXEC:sh /tmp/connect.sh,nofork' &
      relays=$((relays + 1))
      ;;
    own/2)
      load_rules "$second" --check
      owned=$first owned_rules=$loaded
      ;;
    *) continue ;;
  esac
  got= job=$((job + 1))
done
[ -z "$got" ] || fail "bad directive $verb"

until [ $relays = 0 ] || [ "$(count_listening)" -ge $relays ]; do sleep 0.01; done
if [ "$owned" ]; then
  mkfifo /tmp/table
  keep_alive nft hold_table "$owned_rules" &
  until nft list table inet "$owned" >/dev/null 2>&1; do sleep 0.01; done
fi
: >/tmp/ready
say ready

# Waiting also reaps the connections that a dead relay left to us.
while :; do
  sleep 86400 &
  wait
done
