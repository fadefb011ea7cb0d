# fault SETTINGS RULES RULES6
do_fault() {
  require nft
  # A sidecar runs this script before it is stopped. fault.lua then lets go of the packets that it holds.
  # shellcheck disable=SC2016 # The script's own shell expands it.
  echo ': >/tmp/fault-ended; for _ in $(seq 100); do [ -e /tmp/fault-idle ] && break; sleep 0.01; done' >/tmp/end.sh
  run_lua fault fault "$1" "$2" "$3"
}
