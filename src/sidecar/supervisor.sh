# Process 1 of a sidecar. Its arguments are directives: a verb and its values, which are never
# evaluated. Each verb is a function do_VERB, here or in a relay's script, of $takes_VERB values.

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
    [ ! -e /tmp/leaving ] || { kill $$ && exit; }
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

require() { command -v "$1" >/dev/null || fail "the image has no $1"; }

# serve NAME PROGRAM ARGUMENT...: keep a program running that listens on one socket
serve() {
  require "$2"
  keep_alive "$@" &
  relays=$((relays + 1))
}

# announce NAME PROGRAM ARGUMENT...: keep a program running that makes the file $READY when it serves
announce() {
  require "$2"
  READY=/tmp/ready-$job keep_alive "$@" &
  awaited="$awaited /tmp/ready-$job" unserved="$unserved $2"
}

# run_nft RULES [OPTION]
run_nft() {
  printf '%s\n' "$1" >/tmp/rules
  nft $2 -f /tmp/rules
}

load_rules() {
  require nft
  run_nft "$(with_own_addresses "$1")" || fail 'nft refused the rules'
}

# rules RULES: load nft rules, before anything listens
do_rules() { load_rules "$1"; }

# own TABLE RULES: once all listens, hold an nft table that the kernel drops when we die
do_own() {
  require nft
  owned=$1 owned_rules=$(with_own_addresses "$2")
}

# optional RULES: add rules to the table of `own`, unless the kernel lacks what they need
do_optional() { optional_rules=$1; }

# A check is slow, so the rules of `own` are checked alone only if they fail together with the optional ones.
check_owned_rules() {
  if [ "$optional_rules" ] && run_nft "$owned_rules; $optional_rules" --check 2>/dev/null; then
    owned_rules="$owned_rules; $optional_rules"
    return
  fi
  run_nft "$owned_rules" --check || fail 'nft refused the rules'
  [ -z "$optional_rules" ] ||
    say "warning: The engine's kernel cannot reset connections, so those that are already open stay with the container. Restart its callers to move them."
}

# borrow ADDRESS MAC FOLDER: answer on a stopped container's address too. With its hardware address,
# callers need not notice. After a restart the address may be another's, so only the first start does it.
do_borrow() {
  mkdir "$3/borrowed-$(hostname)-$1" 2>/dev/null || return 0
  route=$(ip route get "$1") && route=${route#* dev } &&
    ip link set dev "${route%% *}" address "$2" && ip address add "$1/32" dev lo
}

# The Lua programs hold their tables in nft_table.lua. This one needs no LuaJIT, which an image may lack.
keep_table() {
  # Opened for writing too, so that nft never sees the end of its input.
  nft -i <>/tmp/table >/dev/null 2>&1 &
  printf '%s\n' "$1" >/tmp/table
  wait $!
}

# Only the sockets of what `serve` runs count, since on a shared network another program may hold the port. Each counts
# once, since a table that grows while it is read repeats lines. TCP's tables are slow to read, so they
# come last, and only while they could change the answer.
count_listening() {
  set +f
  set -- /proc/[0-9]*/fd
  [ -z "$unserved" ] || set -- $(for files; do
    read -r program <"${files%fd}comm" && case "$unserved " in *" $program "*) ;; *) echo "$files" ;; esac
  done 2>/dev/null)
  ls -l "$@" 2>/dev/null | awk -v wanted=$relays '
    FILENAME !~ /^.proc/ { if ($NF ~ /^socket/ && !ours[$NF]++) open++; next }
    open < wanted { exit }
    { socket = "" }
    FILENAME ~ /unix/ && $4 == "00010000" { socket = "socket:[" $7 "]" }
    FILENAME !~ /unix/ && ($4 == "0A" || $4 == "07") { socket = "socket:[" $10 "]" }
    socket in ours { total += socket != ""; delete ours[socket] }
    total >= wanted { exit }
    END { print total + 0 }' - $tables
}

say starting
rm -f /tmp/ready /tmp/table
unset PORTSIDE_SCRIPT
relays=0 job=0 tables='' got='' awaited='' unserved='' has_tunnel='' filter='' optional_rules=''
for table in /proc/net/unix /proc/net/udp /proc/net/udp6 /proc/net/tcp /proc/net/tcp6; do
  [ ! -e $table ] || tables="$tables $table"
done

# `shift` would rewrite the whole list each time, and every child would keep its own copy of it.
for argument; do
  case $got in
    '')
      case $argument in *[!a-z]*) fail "bad directive $argument" ;; esac
      verb=$argument got=0
      eval "takes=\$takes_$verb"
      ;;
    *)
      got=$((got + 1))
      eval "value$got=\$argument"
      ;;
  esac
  [ "$got" = "$takes" ] || continue
  "do_$verb" "$value1" "$value2" "$value3" "$value4" "$value5" "$value6"
  got='' job=$((job + 1))
done
[ -z "$got" ] || fail "bad directive $verb"
[ -z "$owned" ] || check_owned_rules

until [ $relays = 0 ] || [ "$(count_listening)" -ge $relays ]; do sleep 0.01; done
for file in $awaited; do until [ -e $file ]; do sleep 0.005; done; done
if [ "$owned" ] && [ "$has_tunnel" ]; then
  # The tunnel holds the table, so that nothing is diverted while Portside is away.
  echo "$owned" >/tmp/tunnel-table
  printf '%s\n' "$owned_rules" >/tmp/tunnel-rules
elif [ "$owned" ]; then
  mkfifo /tmp/table
  keep_alive nft keep_table "$owned_rules" &
  until nft list table inet "$owned" >/dev/null 2>&1; do sleep 0.01; done
fi
[ -z "$filter" ] || join_splitter
: >/tmp/ready
say ready

# Waiting also reaps the connections that a dead relay left to us.
while :; do
  sleep 86400 &
  wait
done
