# socat looks a name up once, and the kernel repeats an unanswered SYN from a second later on. By then
# the address may be another container's, so a caller that still waits is ended when its name has left.

# Prints "ADDRESS NAME PID..." for the socats that wait for an answer from a name.
waiting_callers() {
  grep -qs ' 02 ' $tcp_tables || return
  set +f
  ls -l /proc/[0-9]*/fd 2>/dev/null | awk '
    FILENAME !~ /^.proc/ { if (split($0, path, "/") == 4) pid = path[3]; else owner[$NF] = pid; next }
    $4 == "02" && (pid = owner["socket:[" $10 "]"]) {
      file = "/proc/" pid "/cmdline"
      for (line = ""; (getline word <file) > 0;) line = line word
      close(file)
      name = parts[split(line, parts, ":") - 1]
      call = substr($3, 1, length($3) - 5) " " name
      if (line ~ /^socat/ && name ~ /[^0-9.]/ && name !~ /]/) pids[call] = pids[call] " " pid
    }
    END { for (call in pids) print call pids[call] }' - $tcp_tables
}

# check_callers ADDRESS NAME PIDS. They are held meanwhile, so that a slow lookup lets no byte pass.
check_callers() {
  to_address "$1"
  host=${host#[} && route=$(ip route get "${host%]}")
  case $route in '' | local* | *' via '*) return ;; esac
  kill -STOP $3
  case " $(echo $(nslookup -timeout=3 "$2"; cat /etc/hosts)) " in
    *" ${route%% *} "*) kill -CONT $3 ;;
    *) kill -KILL $3; say "a client came, but $2 went before it answered" 2>&3 ;;
  esac
}

# Whether any connect has begun since the last look. TCP's tables are slow to read, its counters less so,
# and the count of packets least. That one is ahead of the others, so its change counts twice.
has_called() {
  older=$old old=$sent sent=
  for counter in $counters; do read -r packets <$counter && sent="$sent $packets"; done
  [ -z "$sent" ] || [ "$sent" != "$older" ] || return 1
  known=$calls
  while read -r table _ _ _ _ calls _; do
    case $table$calls in Tcp:[0-9]*) break ;; esac
  done </proc/net/snmp
  [ "$calls" != "$known" ]
}

guard_callers() {
  sleep 0.1
  command -v nslookup >/dev/null || return
  tcp_tables=$(ls /proc/net/tcp /proc/net/tcp6)
  counters=$(set +f && ls /sys/class/net/*/statistics/tx_packets)
  # An idle sidecar starts no process, if its shell can wait by itself.
  nap() { read -r -t 0.3 _ <>/tmp/nap; }
  mkfifo /tmp/nap
  [ -p /tmp/nap ] && [ -z "$(nap 2>&1)" ] || nap() { sleep 0.3; }
  while :; do
    nap
    has_called || continue
    while callers=$(waiting_callers) && [ "$callers" ]; do
      printf '%s\n' "$callers" | while read -r address name pids; do
        check_callers "$address" "$name" "$pids"
      done
      sleep 0.1
    done
  done
}

do_guard() { guard_callers 3>&2 2>/dev/null & }
