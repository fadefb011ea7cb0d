# Process 1 of the router. It ends when HAProxy does, and the engine then starts it again.
for program in haproxy socat; do
  command -v $program >/dev/null || { echo "the image has no $program" >&2 && exit 1; }
done
trap 'exit 0' TERM INT
printf '%s\n' "$HAPROXY_CONFIG" >/tmp/haproxy.cfg
printf '%s\n' "$DOWN_PAGE" >/tmp/down.html
printf '%s\n' "$LIST_SCRIPT" >/tmp/list.sh
: >/tmp/names
: >/tmp/certificates
rm -f "$FOLDER/admin.sock"
socat -t 5 UNIX-LISTEN:/tmp/list.sock,fork,unlink-early 'EXEC:sh /tmp/list.sh' 2>/dev/null &
haproxy -db -dR -f /tmp/haproxy.cfg &
haproxy=$!
until [ "$(echo 'show version' | tell_router "$FOLDER")" ]; do
  kill -0 $haproxy 2>/dev/null || exit 1
  sleep 0.01
done
for file in "$FOLDER"/*.name; do
  name=${file##*/}
  [ ! -e "$file" ] || add_name "$FOLDER" "${name%.name}" >/dev/null
done
: >/tmp/ready
echo 'portside: ready' >&2
wait $haproxy
