// A closed connection keeps its source port for a minute, and Linux is slow to find a free one once 14,000 are kept.
// It reuses a kept port at once if the caller binds that port itself. So clients beyond a calm rate go to a second
// backend, which binds the ports of $SOURCE_PORTS in turn.

/** New connections a second for which Linux picks the port. At this rate two HAProxies keep 6000 ports. */
const CALM_RATE = 50;

/** Fewer than the source ports that haproxy.lua gives each HAProxy. */
const MAX_BUSY_CONNECTIONS = 2000;

/** A way's call to its destination, in HAProxy's words. */
export interface Call {
  to: string;
  /** The variable that holds the destination's address, if a name is called. */
  resolved?: string;
  /** A further condition for the call. */
  when?: string;
  /** The server that repeats the call from a port of Linux's choice, if it may be repeated. */
  unbound?: string;
}

/**
 * The last lines of the section `way`, and then its second backend. HAProxy binds no port without an address, so
 * there is a server for each of this namespace's: haproxy.lua repeats the lines that have %address%. The calm
 * connections show which of them Linux would choose.
 */
export function busyBackend(
  way: string,
  call: Call,
  options: string[],
  lastResort: string,
): string[] {
  const busy = `${way}_busy`;
  const lastSource = `proc.${way}_source`;
  const lastDestination = `proc.${way}_destination`;
  const isSource = `{ var(${lastSource}) -m ip %address% }`;
  const conditions = [
    isSource,
    `{ be_sess_rate(${way}) ge ${CALM_RATE} }`,
    `{ be_conn(${busy}) lt ${MAX_BUSY_CONNECTIONS} }`,
    call.resolved && `{ var(${call.resolved}),strcmp(${lastDestination}) eq 0 }`,
    call.when,
  ];
  const fallbacks = [...(call.unbound ? [`server unbound ${call.unbound}`] : []), lastResort];
  return [
    `tcp-response content set-var(${lastSource}) bc_src`,
    `tcp-response content set-var(${lastDestination}) bc_dst`,
    `use_backend ${busy} if ${conditions.filter(Boolean).join(' ')}`,
    `backend ${busy}`,
    ...options,
    // If a port is taken, the retries take these in order.
    `retries ${fallbacks.length}`,
    ...fallbacks,
    `use-server from_%address% if ${isSource}`,
    `server from_%address% ${call.to} source "%address%:$SOURCE_PORTS"`,
  ];
}
