# Answers one request with the page of an unknown name, which lists the known ones.
port=''
# The empty line after the headers has only a carriage return.
while read -r field value && [ ${#field} -gt 1 ]; do
  case $field$value in host:*:*) port=:$(echo "${value##*:}" | tr -cd 0-9) ;; esac
done
printf 'HTTP/1.1 404 Not Found\r\ncontent-type: text/html; charset=utf-8\r\ncache-control: no-store\r\nconnection: close\r\n\r\n'
echo '<!doctype html><title>No such name</title><h1>Portside serves no such name</h1><p>These names are served:</p><ul>'
for file in "$FOLDER"/*.name; do
  [ -e "$file" ] || continue
  name=${file##*/} && name=${name%.name}
  echo "<li><a href=\"//$name$port/\">$name</a></li>"
done
echo '</ul>'
