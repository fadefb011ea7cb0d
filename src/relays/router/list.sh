# Answers one request with the page of an unknown name, which lists the known ones.
host=$(sed -n '/^\r$/q; s/^host: *//p')
port=$(echo "$host" | sed -n 's/.*\(:[0-9][0-9]*\).*/\1/p')
printf 'HTTP/1.1 404 Not Found\r\ncontent-type: text/html; charset=utf-8\r\ncache-control: no-store\r\nconnection: close\r\n\r\n'
echo '<!doctype html><title>No such name</title><h1>Portside serves no such name</h1><p>These names are served:</p><ul>'
for file in "$FOLDER"/*.name; do
  [ -e "$file" ] || continue
  name=${file##*/} && name=${name%.name}
  echo "<li><a href=\"//$name$port/\">$name</a></li>"
done
echo '</ul>'
