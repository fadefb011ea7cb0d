// A closed connection keeps its source port for a minute, and Linux is slow to find a free one once 14,000 are kept.
// Linux reuses a kept port at once if the caller binds that port itself. So above a certain rate of connections,
// clients go to a second backend, which binds the ports of $SOURCE_PORTS in turn.

/** Up to this many new connections a second, Linux picks the source port. Two HAProxies then keep 6000 ports. */
const MAX_UNBOUND_RATE = 50;

/** The second backend's limit, which is below the number of source ports that haproxy.lua gives each HAProxy. */
const MAX_BUSY_CONNECTIONS = 2000;

/** How a section of the configuration connects to its destination, in HAProxy's syntax. */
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
 * Returns the last lines of the section named `way`, and then its second backend. HAProxy cannot bind a source
 * port without a source address, so haproxy.lua repeats the lines that have %address% for each address of the
 * namespace. The second backend uses the address that Linux last chose for the first.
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
    `{ be_sess_rate(${way}) ge ${MAX_UNBOUND_RATE} }`,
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
    // If the source port is in use, HAProxy retries with the fallback servers, in order.
    `retries ${fallbacks.length}`,
    ...fallbacks,
    `use-server from_%address% if ${isSource}`,
    `server from_%address% ${call.to} source "%address%:$SOURCE_PORTS"`,
  ];
}
