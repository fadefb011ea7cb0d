# Each name is a file NAME.name in the router's volume, with the path of its socket. Its certificate is NAME.pem.
# The router reads those files when it starts, and a session's sidecar tells a router that runs already.

tell_router() { socat -t 5 - "UNIX:$1/admin.sock" 2>/dev/null; }

# add_name FOLDER NAME. HAProxy refuses what it has already, so a second call does no harm.
add_name() {
  read -r socket <"$1/$2.name" || return
  if [ -e "$1/$2.pem" ]; then
    printf 'new ssl cert %s; set ssl cert %s <<\n%s\n\n' "$2" "$2" "$(grep . "$1/$2.pem")" | tell_router "$1"
    echo "commit ssl cert $2; add ssl crt-list /tmp/certificates $2" | tell_router "$1"
  fi
  tell_router "$1" <<END
add server http1/$2 unix@$socket weight 0; enable server http1/$2; add server http2/$2 unix@$socket weight 0 proto h2; enable server http2/$2; del acl /tmp/names $2; add acl /tmp/names $2
END
}

# remove_name FOLDER NAME. Its servers stay, since HAProxy keeps one for as long as it has a connection.
remove_name() {
  read -r socket <"$1/$2.name" || return 0
  rm -f "$1/$2.name" "$1/$2.pem" "$socket"*
  echo "del acl /tmp/names $2; del ssl crt-list /tmp/certificates $2; del ssl cert $2" | tell_router "$1"
}
