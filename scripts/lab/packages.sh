#!/usr/bin/env bash
# Gets what a private engine needs on Debian 12. Only Docker and plain tools are installed. Servers
# are unpacked into the lab folder, so that no service of theirs starts on this machine.
set -euo pipefail
source "$(dirname "$0")/common.sh"

INSTALLED=(docker.io iproute2 iptables nftables socat busybox-static ca-certificates curl git
  openssh-client redis-tools tmux zsh fish libiperf0 liblua5.3-0 libopentracing-c-wrapper0
  libpcre2-8-0 libwrap0 dnsmasq-base bzip2 xz-utils zstd rootlesskit slirp4netns uidmap
  libicu72 libpq5 libxml2 luajit tcpdump musl-tools gcc make shellcheck lua-check python3
  libev4 libjemalloc2 libc-ares2 procps python3-uvloop python3-gevent python3-eventlet
  python3-psycopg python3-psycopg2 python3-asyncpg python3-pymysql python3-mysqldb python3-redis
  libaio1 liburing2 libnuma1 libpmem1 chromium libnss3-tools)
UNPACKED_12=(nginx haproxy iperf3 docker-registry openssh-server postgresql-15 postgresql-client-15
  nghttp2-client caddy)
UNPACKED_13=(socat libc6 libssl3t64 libzstd1 zlib1g)
UNPACKED_ARM64=(qemu-user {luajit,libluajit-5.1-2,libc6,libgcc-s1}:arm64)
UNPACKED_HAPROXY=(haproxy libc6 libcrypt1 libgcc-s1 libjemalloc2 liblua5.4-0 libpcre2-8-0 libssl3t64
  libstdc++6 libzstd1 zlib1g)
UNPACKED_NFT=(nftables libnftables1 libnftnl11 libmnl0 libxtables12 libjansson4 libgmp10 libedit2
  libtinfo6 libbsd0 libmd0 libc6)
UNPACKED_14=(docker.io docker-cli containerd docker-compose)

# unpack FOLDER PACKAGE... with apt's extra options in $apt_options
unpack() (
  folder=$1 && shift
  [[ $(cat "$folder/.packages" 2>/dev/null) != "$*" ]] || exit 0
  say "Unpacking Debian packages into $folder: $*"
  downloads=$(mktemp -d) && trap 'rm -rf "$downloads"' EXIT && cd "$downloads"
  mkdir -p "$folder"
  apt-get -qq "${apt_options[@]}" update
  apt-get -qq -o APT::Sandbox::User=root "${apt_options[@]}" download "$@"
  for package in ./*.deb; do dpkg-deb --extract "$package" "$folder"; done
  echo "$*" >"$folder/.packages"
)

missing=()
for package in "${INSTALLED[@]}"; do
  [[ $(dpkg-query -Wf '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] || missing+=("$package")
done
if ((${#missing[@]})); then
  say "Installing Debian packages for a private Docker engine: ${missing[*]}"
  apt-get -qq update
  DEBIAN_FRONTEND=noninteractive apt-get -qq --no-install-recommends install "${missing[@]}" >/dev/null
fi

apt_options=()
unpack "$LAB/debian-12" "${UNPACKED_12[@]}"
unpack "$LAB/mariadb" mariadb-server-core

# use_release RELEASE: sets $apt_options for a later release, through the mirror that apt already uses.
use_release() {
  local home=$LAB/apt-$1 keyring=/usr/share/keyrings/debian-archive-keyring.gpg mirror type
  # shellcheck disable=SC2016 # The variable is apt's.
  mirror=$(apt-get indextargets --no-release-info --format '$(REPO_URI)' 'Release: bookworm' | sed -n 1p)
  mkdir -p "$home/lists/partial"
  for type in deb deb-src; do echo "$type [signed-by=$keyring] $mirror $1 main"; done >"$home/sources.list"
  apt_options=(-o "Dir::Etc::SourceList=$home/sources.list" -o Dir::Etc::SourceParts=/dev/null
    -o "Dir::State::Lists=$home/lists" -o Dir::Cache::pkgcache= -o Dir::Cache::srcpkgcache=)
}

use_release trixie
unpack "$DEBIAN_13" "${UNPACKED_13[@]}"
bash "$(dirname "$0")/musl.sh" "${apt_options[@]}"
apt_options+=(-o "APT::Architectures::=$(dpkg --print-architecture)" -o APT::Architectures::=arm64)
unpack "$ARM64" "${UNPACKED_ARM64[@]}"

# Whichever Docker and Compose that release has by now: 28 and 2.40, or later.
use_release forky
unpack "$DEBIAN_14" "${UNPACKED_14[@]}"
unpack "$NEW_HAPROXY" "${UNPACKED_HAPROXY[@]}"
unpack "$LAB/nft" "${UNPACKED_NFT[@]}"
