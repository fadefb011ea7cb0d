#!/usr/bin/env bash
# Runs a command beside a real engine that has the test images: a private one as root on Debian 12
# (of the flavour $ENGINE, as in lab/engine.sh), else the current one.
set -euo pipefail
cd "$(dirname "$0")/.."
source scripts/lab/common.sh
[[ ${PORTSIDE_SET_UP:-} ]] || bash scripts/setup.sh

if ! can_run_private_engines; then
  say "Using the current Docker engine. Only what this run makes is touched."
  docker build --quiet --tag portside-test-app - <scripts/lab/app.Dockerfile >/dev/null
  exec "$@"
fi

folder=$(mktemp -d "$LAB/eXXXXXX")
engine() { bash scripts/lab/engine.sh "$1" "$folder" "${@:2}"; }
trap 'engine remove' EXIT
say "Starting a private Docker engine (${ENGINE:-main}) in a network namespace of its own."
engine start "${ENGINE:-main}"
if [[ ${PORTSIDE_TEST_IMAGE_ARCHIVE:-} ]]; then
  engine exec docker load --quiet --input "$PORTSIDE_TEST_IMAGE_ARCHIVE" >&2
else
  engine exec node dist/portside.cjs image build --from-host >/dev/null
fi
engine exec "$@"
