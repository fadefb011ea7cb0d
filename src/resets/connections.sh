# Prints the TCP connections of this network namespace, but for those whose peer has had the whole stream.
# Each line has the kernel's columns LOCAL REMOTE STATE QUEUES INODE, and then 1 if a process of this
# sidecar has the socket. The states 05, 06 and 0A are FIN_WAIT2, TIME_WAIT and LISTEN.
# /tmp/lost-connections has those whose resets found no network, from a tunnel that has ended or from a fault.
ls -l /proc/[0-9]*/fd 2>/dev/null | awk '
  FILENAME !~ /^.(proc|tmp)/ { ours[$NF]; next }
  FILENAME ~ /lost/ { $5 = "0:0"; $10 = 0 }
  FNR > 1 && $4 !~ /05|06|0A/ { print $2, $3, $4, $5, $10, ("socket:[" $10 "]" in ours) }
' - $(ls /proc/net/tcp /proc/net/tcp6 /tmp/lost-connections 2>/dev/null)
