import type { ResolvedSpec } from '../../kinds/kind';
import { bracketed, familyOf, isHostName } from '../../model/addresses';
import { formatPort } from '../../model/ports';
import { hostOf, type Route, type SessionRecord } from '../../model/session';
import { outgoingProtocol, type Spec, type TlsFile } from '../../model/spec';
import { bindingsOf, certifiedName, familyToward, lookupOf, type Binding } from '../ends';
import { recordsTraffic, secretPath, SHARED, type RelayJob } from '../relay';
import { STREAM_FLAGS, TCP_OPTIONS } from './connect';
import { parseSocatOption } from './options';

const BACKLOG = 'backlog=4096';

function flags({ spec, kind }: ResolvedSpec, route: Route, isLast: boolean): string {
  const isStream = route.protocol === 'tcp' && outgoingProtocol(spec, route).protocol === 'tcp';
  // A TCP client of `listen` must not see its connection close before its bytes are in the log.
  const oneWay = kind.sendsTo === 'log' && (isLast || !isStream) ? ' -u' : '';
  return (isStream ? STREAM_FLAGS : '-b 65536 -t 5') + oneWay;
}

function join(address: string, defaults: string[], spec: Spec, side: string, tcp: boolean): string {
  const given = (spec.socat_opts ?? []).filter((option) => {
    const allowed = parseSocatOption(option);
    return allowed.side === side && (tcp || !allowed.tcpOnly);
  });
  const nameOf = (option: string): string => option.replace(/=.*/, '');
  const kept = defaults.filter((option) => !given.some((own) => nameOf(own) === nameOf(option)));
  return [address, ...kept, ...given].join(',');
}

function fileOptions(
  record: SessionRecord,
  options: Record<string, TlsFile | '' | undefined>,
): string[] {
  return Object.entries(options).flatMap(([option, file]) =>
    file ? [`${option}=${secretPath(record, file)}`] : [],
  );
}

function listenAddress(
  { session: record }: RelayJob,
  route: Route,
  { address, isDual }: Binding,
): string {
  const { spec } = record;
  const family = familyOf(address);
  const options = [
    'fork',
    ...(route.near === 'host' ? [`bind=${bracketed(address)}`] : []),
    ...(family === 6 ? [`ipv6only=${isDual ? 0 : 1}`] : []),
  ];
  // UDP-LISTEN would hand clients each other's answers.
  if (route.protocol === 'udp') {
    return join(
      `UDP${family}-RECVFROM:${route.inner}`,
      [...options, 'rcvbuf=2097152'],
      spec,
      'listen',
      false,
    );
  }
  options.push('reuseaddr', BACKLOG, ...TCP_OPTIONS);
  if (!spec.tls) return join(`TCP${family}-LISTEN:${route.inner}`, options, spec, 'listen', true);
  options.push(
    `pf=ip${family}`,
    `verify=${spec.tls_ca ? 1 : 0}`,
    ...fileOptions(record, { cert: 'tls_cert', key: 'tls_key', cafile: spec.tls_ca && 'tls_ca' }),
  );
  return join(`OPENSSL-LISTEN:${route.inner}`, options, spec, 'listen', true);
}

function tlsClientOptions(record: SessionRecord, route: Route): string[] {
  const { spec } = record;
  const name = certifiedName(record, route);
  return [
    `verify=${spec.to_insecure ? 0 : 1}`,
    // socat checks an address against the certificate by itself, and SNI takes names only.
    ...(familyOf(name) === 4 ? [`commonname=${name}`] : []),
    isHostName(name) ? `snihost=${name}` : 'no-sni',
    ...fileOptions(record, {
      cafile: spec.to_ca && 'to_ca',
      cert: spec.to_cert && 'to_cert',
      key: spec.to_key && 'to_key',
    }),
  ];
}

function connectAddress({ resolved, session: record }: RelayJob, route: Route): string {
  const { spec } = record;
  if (resolved.kind.sendsTo === 'log') return 'OPEN:/dev/null';
  const { protocol } = outgoingProtocol(spec, route);
  const host = hostOf(route.via);
  const family = familyToward(record, route);
  const end = `${host === undefined ? '@' : bracketed(host)}:${route.to}`;
  if (protocol === 'udp') return `UDP${family ?? ''}:${end},shut-none`;
  const options = [...TCP_OPTIONS, 'connect-timeout=10'];
  if (!spec.to_tls) return join(`TCP${family ?? ''}:${end}`, options, spec, 'connect', true);
  options.push(...(family ? [`pf=ip${family}`] : []), ...tlsClientOptions(record, route));
  return join(`OPENSSL:${end}`, options, spec, 'connect', true);
}

/** The value of connect.sh's LOOKUP. Empty if socat can find the destination by itself. */
function lookupFor({ resolved, session }: RelayJob, route: Route): string {
  const { destination } = resolved;
  if (destination.type === 'log') return '';
  if (route.via.type === 'listener') {
    const { families, scope } = lookupOf(session, route);
    return `${outgoingProtocol(session.spec, route).protocol} ${route.to} ${families} ${scope}`;
  }
  // Docker's own names need no search domain, and musl would not try one.
  const isOutsideName =
    destination.type === 'address' && !destination.network && isHostName(destination.host);
  return isOutsideName ? `name ${destination.host} ${familyToward(session, route) ?? ''}` : '';
}

/** Whether connect.sh must run for each connection. */
function needsConnectScript(job: RelayJob, route: Route): boolean {
  return recordsTraffic(job) || lookupFor(job, route) !== '';
}

/** socat's address for a route's Unix socket. UDP uses SOCK_SEQPACKET (type 5), which keeps datagrams whole. */
function socketAddress(verb: string, route: Route, given?: string): string {
  const port = route.neighbour ? `${route.address}-${route.listen}` : route.to;
  const path = given ?? `${route.far ? SHARED : '/tmp'}/${route.protocol}-${port}.sock`;
  return `UNIX-${verb}:${path}${route.protocol === 'udp' ? ',type=5' : ''}`;
}

/** The supervisor directive that takes a route's traffic from its Unix socket to the destination. */
export function farRelay(job: RelayJob, route: Route, socket?: string): string[] {
  const { spec } = job.session;
  const listen = `${socketAddress('LISTEN', route, socket)},fork,${BACKLOG},unlink-early,unlink-close=0`;
  const relay = [flags(job.resolved, route, true), listen, connectAddress(job, route)];
  if (!needsConnectScript(job, route)) return ['relay', ...relay];
  if (job.resolved.kind.sendsTo === 'log') {
    return ['call', ...relay, '', formatPort(route.listen, route.protocol)];
  }
  const tap = spec.capture ? formatPort(route.to, route.protocol) : '';
  return ['call', ...relay, lookupFor(job, route), tap];
}

/** The directives for a route's listening sidecar. */
export function nearRelays(job: RelayJob, route: Route): string[][] {
  const relaysTo = (to: string): string[][] =>
    bindingsOf(job, route).map((binding) => [
      'relay',
      flags(job.resolved, route, false),
      listenAddress(job, route, binding),
      to,
    ]);
  if (!route.far && !needsConnectScript(job, route)) return relaysTo(connectAddress(job, route));
  const toSocket = relaysTo(socketAddress('CONNECT', route));
  return route.far ? toSocket : [farRelay(job, route), ...toSocket];
}
