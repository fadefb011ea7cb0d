# own_addresses inet|inet6 FIELD. nft's fib would tell as much, but the kernels of VMs may lack it.
own_addresses() {
  printf '%s\n' "$addresses" | awk -v family="$1" -v field="$2" '
    $3 ~ family { sub(/(:|\/[0-9]+)$/, "", $field); if (!seen[$field]++) printf ", %s", $field }'
}

# with_own_addresses RULES: prints them with this namespace's own for %ipv4%, %ipv6% and %interfaces%
with_own_addresses() {
  addresses=$(ip -o address)
  filled=${1//%ipv4%/127.0.0.1$(own_addresses 'inet$' 4)}
  filled=${filled//%ipv6%/::1$(own_addresses inet6 4)}
  printf '%s\n' "${filled//%interfaces%/1$(own_addresses inet 1)}"
}
