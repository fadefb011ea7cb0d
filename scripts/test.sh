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

# The tests mostly wait for an engine, so several work side by side. Each takes the next file that is
# left, the slowest first.
export CLAIMS=$(mktemp -d) && trap 'rm -r "$CLAIMS"' EXIT

# Prints a run in one piece, and keeps the output of one that failed for the end.
report() {
  local output
  output=$("$@" 2>&1) && printf '%s\n' "$output" || printf '%s\n' "$output" | tee -a "$CLAIMS/failed"
}
take_files() {
  local file
  for file in test/engine/{soak,keeper,install,compose-day,traffic}.test.ts test/engine/*.test.ts test/unit; do
    mkdir "$CLAIMS/${file//\//-}" 2>/dev/null || continue
    report npx vitest run "$file"
  done
}
export -f report take_files

# work [FLAVOUR FILE...]: first these files on an engine of that flavour.
work() {
  if (($#)); then ENGINE=$1 report with_engine "${@:2}"; fi
  bash scripts/with-engine.sh bash -c take_files
}

# On the other flavours, the main path is enough.
main_path=(--testNamePattern 'least privilege|route for each port|follows a restart|three paths|tls alone|link|volume is copied|every kind')
work & workers=($!)
work remapped "${main_path[@]}" test/engine/{expose,compose,tls,host-users}.test.ts & workers+=($!)
work 20 "${main_path[@]}" test/engine/{expose,compose,link}.test.ts & workers+=($!)
status=0
for worker in "${workers[@]}"; do wait "$worker" || status=1; done
if [[ -e $CLAIMS/failed ]]; then
  printf '\nThese runs failed:\n'
  grep -av '✓' "$CLAIMS/failed"
  exit 1
fi
exit $status
