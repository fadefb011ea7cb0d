#!/usr/bin/env bash
# Runs every test once, or with arguments the ones that vitest selects by them.
set -euo pipefail
cd "$(dirname "$0")/.."
source scripts/lab/common.sh
[[ ${PORTSIDE_SET_UP:-} ]] || bash scripts/setup.sh
export PORTSIDE_SET_UP=1 QUICK_ENGINE=1

for program in python3 tmux socat tcpdump zsh fish; do
  command -v $program >/dev/null || { say "The tests need $program." && exit 1; }
done

with_engine() { bash scripts/with-engine.sh "$@"; }

if (($#)) || ! can_run_private_engines; then
  with_engine npx vitest run "$@"
  exit
fi

claims=$(mktemp -d)
trap 'rm -r "$claims"' EXIT
export PORTSIDE_TEST_FAILURES=$claims/reasons
touch "$PORTSIDE_TEST_FAILURES"

# work [FLAVOUR FILE...]: runs the main path of these files on an engine of that flavour. Then it takes
# its share of all files, on an engine of the usual flavour.
work() {
  local status=0
  local main_path='least privilege|route for each port|follows a restart|three paths|tls alone|link|volume is copied|every kind|outlasts a prune'
  main_path+='|a filter, on musl'
  if (($#)); then
    ENGINE=$1 with_engine npx vitest run --testNamePattern "$main_path" "${@:2}" ||
      { status=1 && echo "the main path, with ENGINE=$1" >>"$claims/failed"; }
  fi
  with_engine node --import tsx scripts/test-worker.ts "$claims" && return $status
}

test_units() {
  local status=0
  npx vitest run test/unit --coverage || { status=1 && echo test/unit >>"$claims/failed"; }
  work && return $status
}

# These allow 15 s for a repair, so they get the machine to themselves afterwards. A folder claims a file.
CROSSED=(crossed.test.ts crossed-mac.test.ts)
for name in "${CROSSED[@]}"; do mkdir "$claims/$name"; done

workers=()
test_units &
workers+=($!)
work remapped test/engine/{expose,compose,tls,host-users,filter}.test.ts &
workers+=($!)
work 20 test/engine/{expose,compose,link,locks,filter}.test.ts &
workers+=($!)
# Many tests wait for a timer, so two cores have room for a fourth engine.
work &
workers+=($!)

status=0
for worker in "${workers[@]}"; do wait "$worker" || status=1; done

with_engine npx vitest run "${CROSSED[@]/#/test/engine/}" ||
  { status=1 && echo 'the crossed test' >>"$claims/failed"; }

if [[ -e $claims/failed ]]; then
  printf '\nThese failed:\n%s\n\n' "$(<"$claims/failed")"
  cat "$PORTSIDE_TEST_FAILURES"
fi
exit $status
