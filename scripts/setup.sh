#!/usr/bin/env bash
# Brings a checkout to where it can run: dependencies, a fresh build and, if it applies, the lab.
set -euo pipefail
cd "$(dirname "$0")/.."
source scripts/lab/common.sh

[[ node_modules/.package-lock.json -nt package-lock.json ]] || npm ci --ignore-scripts >&2
npm run --silent build
if can_run_private_engines; then
  mkdir -p "$LAB"
  flock "$LAB/lock" bash scripts/lab/packages.sh
fi
