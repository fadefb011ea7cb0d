#!/usr/bin/env bash
# Makes stand-in images from Debian's programs in the engine at DOCKER_HOST. No registry is needed.
#   images.sh [app] [socat-1.7] [socat-1.8] [node] [postgres] [mariadb]
set -euo pipefail
source "$(dirname "$0")/common.sh"

# add_program PATH: copies a program and its libraries into $root.
add_program() {
  local library
  install -D "$1" "$root/usr/bin/${1##*/}"
  for library in $(ldd "$1" 2>/dev/null | grep -oP '/\S+(?= \(0x)'); do
    install -D "$library" "$root$library"
  done
}

add_base() {
  install -D /bin/busybox "$root/bin/busybox"
  chroot "$root" /bin/busybox --install -s /bin
  install -d -m 1777 "$root/tmp"
  install -D -m 644 -t "$root/etc" /etc/protocols /etc/services
  printf '%s\n' root:x:0:0::/:/bin/sh nobody:x:65534:65534::/:/bin/sh >"$root/etc/passwd"
  printf '%s\n' root:x:0: nogroup:x:65534: >"$root/etc/group"
}

add_app() {
  local program
  for program in /usr/bin/{redis-cli,redis-benchmark} /usr/sbin/dnsmasq \
    "$LAB"/debian-12/usr/{sbin/nginx,sbin/haproxy,bin/iperf3}; do add_program "$program"; done
  # Debian builds the server and its checker as one program, which goes by its name.
  add_program /usr/bin/redis-check-rdb
  mv "$root/usr/bin/redis-check-rdb" "$root/usr/bin/redis-server"
  install -d "$root"/var/{lib,log}/nginx "$root/run"
  # socat 1.7 loses datagrams when it is the echo server itself.
  add_socat-1.8
}

# Like alpine/socat, this one has no nft.
add_socat-1.7() { add_program /usr/bin/socat; }

add_socat-1.8() {
  local newer file
  newer=$DEBIAN_13/usr/lib/$(uname -m)-linux-gnu
  add_program /usr/bin/socat
  add_program /usr/sbin/nft
  install "$DEBIAN_13/usr/bin/socat1" "$root/usr/bin/socat"
  install -t "$root/lib/${newer##*/}" "$newer"/lib{z,zstd}.so.1
  find "$root"/lib* -type f | while read -r file; do
    [[ ! -e $newer/${file##*/} ]] || install "$newer/${file##*/}" "$file"
  done
}

add_node() {
  local librt
  add_program "$(command -v node)"
  # Vite's native modules need this too.
  librt=/lib/$(uname -m)-linux-gnu/librt.so.1
  install -D "$librt" "$root$librt"
}

# It takes the same variables as the official image.
add_postgres() {
  local from=$LAB/debian-12 own=usr/lib/postgresql/15 program
  for program in postgres initdb pg_isready; do
    add_program "$from/$own/bin/$program"
    install -D "$root/usr/bin/$program" "$root/$own/bin/$program"
    ln -sf "/$own/bin/$program" "$root/usr/bin/$program"
  done
  install -D -t "$root/$own/lib" "$from/$own"/lib/{plpgsql,dict_snowball}.so
  install -d "$root"/usr/share/zoneinfo && cp -r "$from/usr/share/postgresql" "$root/usr/share"
  install -d -o 65534 "$root/data"
  install /dev/stdin "$root/usr/bin/start" <<'END'
#!/bin/sh -e
[ -e /data/PG_VERSION ] || {
  initdb --no-sync -D /data -U postgres --pwfile "$POSTGRES_PASSWORD_FILE"
  echo "host all all all $POSTGRES_HOST_AUTH_METHOD" >/data/pg_hba.conf
  cat /docker-entrypoint-initdb.d/*.sql 2>/dev/null | postgres --single -j -F -D /data postgres
}
exec postgres -D /data -h 0.0.0.0 -k /tmp "$@"
END
}

# Its user shop has the password $MARIADB_PASSWORD, and the database shop.
add_mariadb() {
  add_program "$LAB/mariadb/usr/sbin/mariadbd"
  install -d "$root/usr/share" && cp -r "$LAB/mariadb/usr/share/mysql" "$root/usr/share"
  install -d -o 65534 "$root/data"
  install /dev/stdin "$root/usr/bin/start" <<'END'
#!/bin/sh -e
set -- --datadir=/data --socket=/tmp/socket --innodb-log-file-size=4M --skip-name-resolve "$@"
{ printf '%s mysql;\n' 'create database' use && cat /usr/share/mysql/mysql_system_tables.sql; } | mariadbd "$@" --bootstrap
printf '%s;\n' 'create database shop' "grant all on shop.* to shop identified by '$MARIADB_PASSWORD'" >/tmp/init.sql
exec mariadbd "$@" --init-file=/tmp/init.sql
END
}

recipe=$(cksum <"$0" | cut -d' ' -f1)
for image in "$@"; do
  archive=$LAB/$image-$recipe.tar
  if [[ ! -e $archive ]]; then
    root=$(mktemp -d) && chmod 755 "$root"
    add_base && "add_$image"
    tar -C "$root" -cf "$archive.$$" . && mv "$archive.$$" "$archive" && rm -r "$root"
  fi
  changes=(--change 'ENV PATH=/usr/bin:/bin')
  [[ $image != socat-* ]] || changes+=(--change 'ENTRYPOINT ["socat"]')
  [[ $image != postgres && $image != mariadb ]] || changes+=(--change 'CMD ["start"]' --change 'USER nobody' --change 'STOPSIGNAL SIGINT')
  docker import "${changes[@]}" "$archive" "portside-test-$image" >/dev/null
done
