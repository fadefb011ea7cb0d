# Prints how much the fault has hit, and how much of that it has dropped.
: >/tmp/fault-asked
for _ in $(seq 300); do [ -e /tmp/fault-asked ] && sleep 0.01; done
cat /tmp/fault-counts 2>/dev/null
