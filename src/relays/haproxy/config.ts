import { bracketed, isHostName, isLoopback } from '../../model/addresses';
import { hostOf, type Route, type SessionRecord } from '../../model/session';
import { callsOwnAddress, certifiedName, familyToward, lookupOf, mayCallContainer } from '../ends';
import { groupByDestination } from '../handover';
import { recordsTraffic, secretPath, type RelayJob } from '../relay';
import { busyBackend, type Call } from './busy-backend';
import readToTheEnd from './read-to-the-end.cfg?raw';

// Nothing in this configuration needs escaping: each value is a number, a checked address or name, or a
// path of Portside's own.

const AUTHORITIES = '/etc/ssl/certs/ca-certificates.crt';

/** Guards the lines for silent-clients.lua, which does not help HAProxy 2.6 and is untested before 3.2. */
function ifHaproxy32WithLua(...lines: string[]): string[] {
  return ['.if version_atleast(3.2) && feature(LUA)', ...lines, '.endif'];
}

const COMMON = [
  'global',
  'stats socket "$STATS"',
  'fd-hard-limit 65536',
  'nbthread 1',
  // HAProxy's HTTP client is never used, but would read every authority's certificate at the start.
  'httpclient.ssl.verify none',
  readToTheEnd,
  // Large buffers are faster. An idle connection holds neither a buffer nor a pipe.
  'tune.bufsize 524288',
  'tune.pipesize 1048576',
  // The kernel counts the pipes of all containers' root against one limit. Further connections are copied.
  'maxpipes 8',
  ...ifHaproxy32WithLua(
    'tune.lua.bool-sample-conversion normal',
    'lua-load /tmp/silent_clients.lua',
  ),
  'defaults',
  'mode tcp',
  // Splicing is faster for a stream and slower for small messages.
  'option splice-auto',
  'option contstats',
  // A client's first bytes travel with the handshake's last packet, if they are there already.
  'option tcp-smart-connect',
  // Each retry takes the next server.
  'balance first',
  'option redispatch 1',
  // This timeout is longer than late.lua waits, since a TLS handshake counts as connecting.
  'timeout connect 15s',
  ...['client', 'server'].map((side) => `timeout ${side} 24d`),
];

/**
 * Keep-alive toward the destination. Clients' sockets get theirs from hold.lua, and a destination
 * on loopback needs none.
 */
const KEEPALIVE = ['option srvtcpka', 'srvtcpka-idle 30s', 'srvtcpka-intvl 10s', 'srvtcpka-cnt 3'];

const TLS_LOG = [
  'log stderr format raw daemon',
  'option dontlog-normal',
  'option dontlognull',
  'error-log-format "portside: a client failed: %[fc_err_str] %[ssl_fc_err_str]"',
  'log-format "portside: a connection ended early (%ts): %[bc_err_str]"',
];

/** A container's address passes to another within moments, so a DNS answer is cached only briefly. */
const DNS_CACHE_TIME = '100ms';

const RESOLVERS = [
  'resolvers dns',
  'parse-resolv-conf',
  'resolve_retries 1',
  `hold valid ${DNS_CACHE_TIME}`,
  // HAProxy 3.2 asks again only after this time, and a client that finds the answer too old waits for that.
  `timeout resolve ${DNS_CACHE_TIME}`,
];

/** The namespace's own address. Binding it as the source makes a call fail once another container has it. */
const OWN_ADDRESS = '"$OWN" source "$OWN"';

const LATE_SERVER = 'server late "unix@$LATE" send-proxy';

function bindOptions(record: SessionRecord): string {
  const { tls, tls_ca } = record.spec;
  const demand = tls_ca ? ` verify required ca-file ${secretPath(record, 'tls_ca')}` : '';
  return tls ? ` ssl crt /tmp/tls.pem${demand}` : '';
}

function serverOptions(record: SessionRecord, route: Route): string[] {
  const { to_tls, to_ca, to_cert, to_insecure } = record.spec;
  if (!to_tls) return [];
  const name = certifiedName(record, route);
  const authority = to_ca ? secretPath(record, 'to_ca') : AUTHORITIES;
  const verify = to_insecure ? 'none' : `required verifyhost ${name} ca-file ${authority}`;
  const sni = isHostName(name) ? ` sni str(${name})` : '';
  return [`default-server ssl verify ${verify}${sni}${to_cert ? ' crt /tmp/to.pem' : ''}`];
}

/**
 * The kernel repeats an unanswered SYN after a second, and by then another container may have the
 * address. So a slow connect goes to late.lua, which checks the name again. With TLS, the
 * certificate is that check.
 */
function byName(record: SessionRecord, route: Route, name: string): string[] {
  if (mayCallContainer(route) && record.spec.to_insecure) return [];
  const family = familyToward(record, route) ?? 4;
  return [
    'retries 1',
    'tcp-request inspect-delay 2s',
    `tcp-request content do-resolve(txn.to,dns,ipv${family}) str(${name}) unless { env(IN_HOSTS) -m len 1 }`,
    'tcp-request content set-dst var(txn.to)',
    'use-server named if { var(txn.to) -m found }',
    'server named 0.0.0.0 weight 0',
  ];
}

/**
 * The most likely addresses of the destination. HAProxy tries at most two, and then late.lua looks
 * it up.
 */
function guesses(record: SessionRecord, route: Route): string[] {
  const host = hostOf(route.via);
  if (host) return [bracketed(host)];
  const { families } = lookupOf(record, route);
  if (callsOwnAddress(route)) return [OWN_ADDRESS, '127.0.0.1'];
  return Array.from(String(families), (family) => (family === '4' ? '127.0.0.1' : '[::1]'));
}

function servers(job: RelayJob, route: Route): string[] {
  const { session } = job;
  const host = hostOf(route.via);
  if (recordsTraffic(job)) return [];
  if (host && isHostName(host)) return byName(session, route, host);
  const likely = guesses(session, route);
  return [
    `retries ${likely.length}`,
    'use-server guess0 if TRUE',
    ...likely.map((to, index) => `server guess${index} ${to} weight ${index}`),
  ];
}

/**
 * The connection that HAProxy tries first for a route. Undefined if that goes to late.lua, or to
 * loopback, where Linux reuses source ports by itself.
 */
function firstCall(job: RelayJob, route: Route): Call | undefined {
  const host = hostOf(route.via);
  if (servers(job, route).length === 0) return undefined;
  if (!host) {
    if (!callsOwnAddress(route)) return undefined;
    // A client that went on to the second guess shows that nothing listens on the first.
    return { to: '"$OWN"', unbound: OWN_ADDRESS, when: '{ srv_sess_rate(guess1) eq 0 }' };
  }
  if (isLoopback(host)) return undefined;
  if (!isHostName(host)) return { to: bracketed(host), unbound: bracketed(host) };
  // Only late.lua may repeat a call to a container's name, since it checks the name again.
  return {
    to: '0.0.0.0',
    resolved: 'txn.to',
    unbound: mayCallContainer(route) ? undefined : '0.0.0.0',
  };
}

function way(job: RelayJob, route: Route, number: number): string[] {
  const { session } = job;
  const name = `way${number}`;
  const options = [
    ...(isLoopback(hostOf(route.via) ?? '::1') ? [] : KEEPALIVE),
    ...(mayCallContainer(route) && !session.spec.to_tls && !recordsTraffic(job)
      ? ['timeout connect 500ms']
      : []),
    ...serverOptions(session, route),
  ];
  const call = firstCall(job, route);
  return [
    `listen ${name}`,
    `bind %${number}${bindOptions(session)}`,
    'tcp-request connection set-dst-port so_name',
    // Two neighbours can have the same port, so late.lua is also told which destination is meant.
    `tcp-request connection set-src-port int(${number})`,
    ...ifHaproxy32WithLua('filter lua.silent_clients'),
    ...options,
    ...servers(job, route),
    LATE_SERVER,
    ...(call ? busyBackend(name, call, options, LATE_SERVER) : []),
  ];
}

/**
 * The start of the configuration, and then the sections of each way. haproxy.lua fills in the sockets, and names
 * each after its destination's port.
 */
export function configFor(job: RelayJob): { head: string; ways: string[] } {
  const { session } = job;
  const text = (lines: string[]): string => `${lines.join('\n')}\n`;
  const ways = groupByDestination(job).map(([route], index) => text(way(job, route, index + 1)));
  const resolves = ways.some((each) => each.includes('do-resolve'));
  const usesTls = session.spec.tls ?? session.spec.to_tls;
  const head = text([...COMMON, ...(usesTls ? TLS_LOG : []), ...(resolves ? RESOLVERS : [])]);
  return { head, ways };
}
