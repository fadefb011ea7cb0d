# Writes this namespace's packets that match $1 to standard output, and sooner if $2 is `prompt`. It obeys these lines of input:
#   wait SECONDS   after that long, say "waited TIME", where TIME is when the line came
#   stop           end tcpdump, which then says how many packets it dropped
# It stays until its input ends, since the engine drops unread output soon after a container has ended.
command -v tcpdump >/dev/null || { echo 'the image has no tcpdump' >&2 && exit 1; }
exec 3<&0
capture() { exec tcpdump -Z root -n -p -i any -y LINUX_SLL -B 65536 -U "$@"; }
if [ "$2" = prompt ]; then
  # tcpdump asks the kernel for packets every 100 ms, and not every second, only if it also prints lines.
  { capture --print -l -q -t -w /dev/fd/4 "$1" >/dev/null; } 4>&1 &
else
  capture -w - "$1" &
fi
dump=$!
{
  while read -r command seconds; do
    case $command in
      wait) now=$(date +%s) && sleep "$seconds" && echo "waited $now" >&2 ;;
      stop) kill $dump 2>/dev/null ;;
    esac
  done <&3
  kill -9 $dump 2>/dev/null
} &
wait $dump
echo 'tcpdump has ended' >&2
wait
