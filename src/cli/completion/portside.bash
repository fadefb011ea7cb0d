_portside() {
  local candidate
  COMPREPLY=()
  while IFS= read -r candidate; do
    # bash replaces only what follows the last colon.
    COMPREPLY+=("${candidate##*:}")
  done < <(portside __candidates -- "${COMP_WORDS[@]:1:COMP_CWORD}" 2>/dev/null)
}
complete -o default -F _portside portside
