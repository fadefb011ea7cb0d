# filter ID DESCRIPTION: once all listens, have the splitter send the matching requests here
do_filter() { filter_id=$1 filter="$1 $2"; }

join_splitter() {
  if [ "$has_tunnel" ]; then
    # The tunnel joins with the filter, so that no request is sent here while Portside is away.
    printf '%s\n' "$filter" >/tmp/tunnel-filter
    filter=$filter_id
  fi
  run_lua filter filter join "$filter"
  until [ -e "/tmp/ready-$job" ]; do sleep 0.005; done
}
