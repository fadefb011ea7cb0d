#!/usr/bin/env bash
# Runs a command beside a real engine that has the test images: a private one as root on Debian 12
# (of the flavour $ENGINE, as in lab/engine.sh), else the current one.
set -euo pipefail
cd "$(dirname "$0")/.."
source scripts/lab/common.sh
[[ ${PORTSIDE_SET_UP:-} ]] || bash scripts/setup.sh

refuse() { say "$@" && exit 1; }

# The demo and the benchmark run with no keeper. The tests turn it on.
export PORTSIDE_TEST_CLEAR=1 PORTSIDE_KEEPER=0
if ! can_run_private_engines; then
  # Some tests stop and prune every session, and run a controller that would serve any label.
  if docker ps --all --format '{{.Labels}}' | grep -E '(^|,)portside\.' >/dev/null ||
    [[ $(docker volume ls --quiet --filter label=portside.managed.owner) ]]; then
    refuse "This engine has Portside's sessions or labels. Remove them, or name another engine."
  fi
  say "Using the current Docker engine. Start no session on it until this ends."
  for image in app socat-1.7 socat-1.8 node; do
    docker image inspect portside-test-$image &>/dev/null ||
      docker build --quiet --target $image --tag portside-test-$image - <scripts/lab/images.Dockerfile >&2
  done
  docker image inspect portside-sidecar:1 &>/dev/null || node dist/portside.cjs image build >&2
  exec "$@"
fi

# No outside server is in reach, and Node would load these for every command.
unset NODE_EXTRA_CA_CERTS
folder=$(mktemp -d "$LAB/eXXXXXX")
engine() { bash scripts/lab/engine.sh "$1" "$folder" "${@:2}"; }
trap 'engine remove' EXIT
say "Starting a private Docker engine (${ENGINE:-main}) in a network namespace of its own."
engine start "${ENGINE:-main}"
if [[ ${PORTSIDE_TEST_IMAGE_ARCHIVE:-} ]]; then
  engine exec docker load --quiet --input "$PORTSIDE_TEST_IMAGE_ARCHIVE" >&2
else
  PATH=$PATH:$LAB/debian-12/usr/sbin engine exec node dist/portside.cjs image build --from-host >/dev/null
  engine exec bash scripts/lab/sidecars.sh musl
fi
engine exec "$@"
