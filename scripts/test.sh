#!/usr/bin/env bash
# Runs every test, or with arguments the ones that vitest selects by them.
set -euo pipefail
cd "$(dirname "$0")/.."
source scripts/lab/common.sh
bash scripts/setup.sh
export PORTSIDE_SET_UP=1

with_engine() { bash scripts/with-engine.sh npx vitest run "$@"; }

if (($#)) || ! can_run_private_engines; then
  with_engine "$@"
  exit
fi

# The tests mostly wait for an engine, so two engines side by side nearly halve the time.
logs=$(mktemp -d) && trap 'rm -r "$logs"' EXIT
status=0
with_engine --shard 2/2 >"$logs/second" 2>&1 &
with_engine --shard 1/2 || status=1
wait $! || status=1
cat "$logs/second"
ENGINE=remapped with_engine test/engine/{expose,compose,tls,host-users}.test.ts >"$logs/remapped" 2>&1 &
ENGINE=20 with_engine test/engine/{expose,compose,link}.test.ts || status=1
wait $! || status=1
cat "$logs/remapped"
exit $status
