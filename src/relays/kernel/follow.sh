# Sets $found to the IPv4 addresses of a host, with a space on each side of each.
resolve() {
  found=' ' answering=
  while read -r entry names; do
    case " $names " in *" $1 "*) case $entry in *:* | \#*) ;; *) found=" $entry " && return ;; esac ;; esac
  done </etc/hosts
  for word in $(nslookup -type=a -timeout=1 "$1" 2>/dev/null); do
    case $answering$word in
      Name:) answering=yes ;;
      yes*[!0-9.]*) ;;
      yes*.*.*.*) found="$found$word " ;;
    esac
  done
}

# track HOST ON_ADDRESS ON_LOSS. Each address gets a new conntrack zone, which ends old UDP flows.
# A neighbour's address passes to another container within moments, so it is watched closely and
# dropped when its name goes. An outside address outlasts a fault of DNS.
track() {
  resolve "$1"
  case $found in
    *" ${address:-none} "*) ;;
    ' ')
      [ "$address" ] && [ "$is_neighbour" ] || return 0
      load_rules "$3"
      address= pause=1
      say "$1 is gone"
      ;;
    *)
      address=${found# } && address=${address%% *} zone=$((${zone:-0} % 60000 + 1))
      rules=${2//%address%/$address}
      load_rules "${rules//%zone%/$zone}"
      case $(ip route get "$address") in
        *' via '*) is_neighbour= pause=2 ;;
        *) is_neighbour=yes pause=0.1 ;;
      esac
      say "$1 is at $address"
      ;;
  esac
}

follow() {
  while sleep "${pause:-1}"; do track "$@"; done
}

# follow HOST ON_ADDRESS ON_LOSS: load nft rules whenever the address of HOST changes
do_follow() {
  track "$@"
  keep_alive "$1" follow "$@" &
}

# try RULES: load nft rules that the relay can do without
do_try() {
  printf '%s\n' "$1" >/tmp/rules
  nft -f /tmp/rules 2>/dev/null
}
