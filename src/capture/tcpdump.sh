# Writes this namespace's packets that match $1 to standard output, until a line comes or the input ends.
command -v tcpdump >/dev/null || { echo 'the image has no tcpdump' >&2 && exit 1; }
exec 3<&0
tcpdump -Z root -n -p -i any -y LINUX_SLL -B 65536 -U -w - "$1" &
dump=$!
# The kernel hands packets over once a second.
{ read -r _ <&3; sleep 1.1; kill $dump; sleep 5; kill -9 $dump; } >/dev/null 2>&1 &
wait $dump
