#compdef portside
_portside() {
  local -a candidates
  candidates=(${(f)"$(portside __candidates -- "${(@)words[2,CURRENT]}" 2>/dev/null)"})
  if (( $#candidates )); then compadd -a candidates; else _files; fi
}
if [[ $funcstack[1] == _portside ]]; then _portside "$@"; else compdef _portside portside; fi
