# Sets $host from an address of /proc/net, which has each 32-bit word with its bytes reversed.
to_address() {
  case $1 in
    *.*) host=$1 ;;
    00000000) host=127.0.0.1 ;;
    ????????) host=$((0x${1:6:2})).$((0x${1:4:2})).$((0x${1:2:2})).$((0x${1:0:2})) ;;
    *[1-9A-F]*) host="[$(echo "$1" | sed -E 's/(..)(..)(..)(..)/\4\3:\2\1:/g; s/:$//')]" ;;
    *) if grep -qs '^0*1 ' /proc/net/if_inet6; then host='[::1]'; else host=127.0.0.1; fi ;;
  esac
}
