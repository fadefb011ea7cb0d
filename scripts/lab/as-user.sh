#!/usr/bin/env bash
# Runs dockerd with its containers, or all of it, as a user of the lab's. That user exists only in
# this mount namespace, so the machine's accounts stay as they are.
#   unshare --mount as-user.sh FOLDER remapped|rootless dockerd ARGUMENT...
set -euo pipefail
folder=$1 flavour=$2 user=portside-lab id=64000
shift 2

extend() { cat "/etc/$1" - <<<"$2" >"$folder/$1" && mount --bind "$folder/$1" "/etc/$1"; }
extend passwd "$user:x:$id:$id::$folder:/bin/false"
extend group "$user:x:$id:"
extend subuid "$user:5000000:65536"
extend subgid "$user:5000000:65536"
chmod 711 "$folder"
# slirp4netns and faults need a tun device that any user may open, as it is on a machine with udev.
mount -t tmpfs tmpfs /dev/net && mknod -m 666 /dev/net/tun c 10 200
[[ $flavour == rootless ]] || exec "$@" --userns-remap "$user"

chown "$id:$id" "$folder"
# As in Docker's own dockerd-rootless.sh, the daemon gets a /run and an /etc that it can write to.
# shellcheck disable=SC2086 # The flags are several words.
HOME=$folder XDG_RUNTIME_DIR=$folder exec setpriv --reuid $id --regid $id --clear-groups \
  rootlesskit --state-dir "$folder/kit" --net slirp4netns --port-driver builtin --propagation rslave \
  --copy-up /etc --copy-up /run ${ROOTLESSKIT_FLAGS:-} \
  sh -c 'rm -f /run/docker /run/containerd /run/xtables.lock && exec "$@"' sh "$@"
