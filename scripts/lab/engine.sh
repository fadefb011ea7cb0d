#!/usr/bin/env bash
# A private Docker engine whose network namespace has no way out. All its state is in FOLDER.
#   engine.sh start FOLDER [main|20|remapped|rootless]   engine.sh restart FOLDER
#   engine.sh exec FOLDER COMMAND...                     engine.sh remove FOLDER
# With QUICK_ENGINE=1 it spends memory to save time, which suits the tests but would flatter a benchmark.
# A rootless engine takes more flags for rootlesskit from ROOTLESSKIT_FLAGS.
set -euo pipefail
here=$(dirname "$0")
source "$here/common.sh"

action=$1 folder=$2
export DOCKER_HOST=unix://$folder/docker.sock DOCKER_CONFIG=$folder/client
export PATH=$DEBIAN_14/usr/bin:$PATH
unset DOCKER_CONTEXT DOCKER_TLS_VERIFY DOCKER_CERT_PATH

# wait_for COMMAND...: a minute at most.
wait_for() {
  local deadline=$((SECONDS + 60))
  until "$@" >/dev/null 2>&1; do
    ((SECONDS < deadline)) || { tail -n 20 "$folder/daemon.log" >&2 && return 1; }
    sleep 0.1
  done
}

daemon_is_gone() { ! grep -qsF "$folder/" "/proc/$(cat "$folder/daemon.pid" 2>/dev/null || echo 0)/cmdline"; }

start_daemon() {
  local flavour path=$DEBIAN_14/usr/sbin:$PATH:/usr/sbin wrapper=()
  flavour=$(<"$folder/flavour")
  case $flavour in
    20) path=/usr/sbin:/usr/bin:/sbin:/bin ;;
    remapped | rootless) wrapper=(unshare --mount bash "$here/as-user.sh" "$folder" "$flavour") ;;
  esac
  [[ ! ${QUICK_ENGINE:-} ]] || local -x GOGC=400
  # A containerd namespace of its own keeps it apart from an engine that this machine may run.
  PATH=$path nsenter --net="$folder/net" setsid --fork "${wrapper[@]}" dockerd --host "$DOCKER_HOST" \
    --config-file "$folder/daemon.json" --pidfile "$folder/daemon.pid" \
    --data-root "$folder/data" --exec-root "$folder/run" \
    --containerd-namespace "${folder##*/}" --containerd-plugins-namespace "${folder##*/}-plugins" \
    >>"$folder/daemon.log" 2>&1 </dev/null
  wait_for docker version
}

# Each read of /proc/net/tcp walks the machine's whole table of sockets, unless the container has a smaller one of its own.
# This size still allows more closed connections than a test makes. Linux has the setting from 6.1 on.
shrink_socket_tables() {
  nsenter --net="$folder/net" sh -c 'echo 65536 >/proc/sys/net/ipv4/tcp_child_ehash_entries' 2>/dev/null || true
}

stop_daemon() {
  daemon_is_gone || kill "$(<"$folder/daemon.pid")"
  wait_for daemon_is_gone
}

# A rootless engine without cgroups leaves the shim and runc of a container that failed to start.
end_leftover_shims() {
  local shim
  for shim in $(pgrep --full -- "containerd-shim.* -address $folder/"); do
    pkill -KILL --parent "$shim" || true
    kill -KILL "$shim" 2>/dev/null || true
  done
}

case $action in
  start)
    [[ ! ${QUICK_ENGINE:-} ]] || mount -t tmpfs -o mode=700 tmpfs "$folder"
    mkdir -p "$DOCKER_CONFIG/cli-plugins"
    ln -s "$DEBIAN_14/usr/libexec/docker/cli-plugins/docker-compose" "$DOCKER_CONFIG/cli-plugins/"
    echo "${3:-main}" >"$folder/flavour"
    echo '{ "shutdown-timeout": 2 }' >"$folder/daemon.json"
    touch "$folder/net"
    unshare --net="$folder/net" ip link set lo up
    [[ ! ${QUICK_ENGINE:-} ]] || shrink_socket_tables
    start_daemon
    bash "$here/images.sh" app socat-1.7 socat-1.8
    ;;
  restart) stop_daemon && start_daemon ;;
  exec) PORTSIDE_TEST_LAB=$folder PORTSIDE_TEST_OUTER_PID=$PPID exec nsenter --net="$folder/net" "${@:3}" ;;
  remove)
    [[ -e $folder/flavour ]] || exit 0
    docker swarm leave --force >/dev/null 2>&1 || true
    docker ps --all --quiet 2>/dev/null | xargs --no-run-if-empty docker rm --force >/dev/null 2>&1 || true
    stop_daemon
    end_leftover_shims
    awk -v under="$folder/" 'index($2 "/", under) == 1 { print $2 }' /proc/mounts | sort -r |
      xargs --no-run-if-empty umount --lazy
    rm -rf "$folder"
    ;;
  *) say "unknown action: $action" && exit 2 ;;
esac
