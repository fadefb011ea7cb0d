# Holds a fault until this script's input ends. A later leash takes the place of an earlier one.
echo $$ >/tmp/fault-leash
rm -f /tmp/fault-ended
echo held
cat >/dev/null
[ "$(cat /tmp/fault-leash)" != $$ ] || sh /tmp/end.sh
