#!/usr/bin/env bash
# Runs every test once, or with arguments the ones that vitest selects by them.
# `--list NAME` runs one list of test-lists.ts, as a whole run does.
set -euo pipefail
cd "$(dirname "$0")/.."
source scripts/lab/common.sh
[[ ${PORTSIDE_SET_UP:-} ]] || bash scripts/setup.sh
export PORTSIDE_SET_UP=1 QUICK_ENGINE=1

for program in python3 tmux socat tcpdump zsh fish; do
  command -v $program >/dev/null || { say "The tests need $program." && exit 1; }
done

with_engine() { bash scripts/with-engine.sh "$@"; }

run_list() { with_engine node --import tsx scripts/test-worker.ts "$1"; }

if [[ ${1:-} == --list ]]; then
  run_list "${2:-}"
  exit
elif (($#)) || ! can_run_private_engines; then
  with_engine npx vitest run "$@"
  exit
fi

PORTSIDE_TEST_FAILURES=$(mktemp)
export PORTSIDE_TEST_FAILURES
trap 'rm "$PORTSIDE_TEST_FAILURES"' EXIT

# run_tagged FLAVOUR TAG: runs the tests that have the tag on an engine of that flavour
# shellcheck disable=SC2317 # then_list calls it.
run_tagged() {
  local files
  # Loading every file to find the tag would take a minute.
  mapfile -t files < <(grep -l "tags:.*'$2'" test/engine/*.test.ts)
  ((${#files[@]})) || { say "No test has the tag $2." && return 1; }
  ENGINE=$1 with_engine npx vitest run --project engine --tagsFilter "$2" "${files[@]}"
}

# then_list NAME COMMAND...: runs the command, and then the list whatever became of the command
then_list() {
  local status=0
  "${@:2}" || { status=1 && printf '%s failed.\n\n' "${*:2}" >>"$PORTSIDE_TEST_FAILURES"; }
  run_list "$1" && return $status
}

workers=()
run_list a &
workers+=($!)
then_list b run_tagged remapped remapped &
workers+=($!)
then_list c run_tagged 20 docker-20 &
workers+=($!)
# Many tests wait for a timer, so two cores have room for a fourth engine.
run_list d &
workers+=($!)

status=0
for worker in "${workers[@]}"; do wait "$worker" || status=1; done
# The crossed rounds leave about one core idle.
nice npx vitest run test/unit --coverage --maxWorkers 1 &
unit=$!
run_list crossed || status=1
wait $unit || { status=1 && printf 'The unit tests failed.\n\n' >>"$PORTSIDE_TEST_FAILURES"; }

[[ ! -s $PORTSIDE_TEST_FAILURES ]] || printf '\nThese failed:\n\n%s\n' "$(<"$PORTSIDE_TEST_FAILURES")"
exit $status
