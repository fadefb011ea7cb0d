import type { ResolvedSpec } from '../../kinds/kind';
import { bracketed, familyOf, isHostName, normalAddress } from '../../model/addresses';
import { shortName } from '../../model/names';
import { formatPort } from '../../model/ports';
import { hostOf, type Route, type SessionRecord } from '../../model/session';
import { outgoing, type Spec, type TlsFile } from '../../model/spec';
import { secretName, SHARED, type Leg } from '../relay';
import { parseSocatOption } from './options';

/** A dead peer is noticed after a minute of silence, which frees its process. */
const TCP_OPTIONS = ['nodelay', 'keepalive', 'keepidle=30', 'keepintvl=10', 'keepcnt=3'];
const BACKLOG = 'backlog=4096';

/**
 * -t is how long an answer may stay silent after the other side has finished sending. socat blocks
 * in its writes, so a buffer above 128 KiB deadlocks full-duplex traffic on a Unix socket.
 */
function flags({ spec, kind }: ResolvedSpec, route: Route, isLast: boolean): string {
  const isStream = route.protocol === 'tcp' && outgoing(spec, route).protocol === 'tcp';
  // A TCP client of `listen` sees the end only when its bytes are in the log.
  const oneWay = kind.sendsTo === 'log' && (isLast || !isStream) ? ' -u' : '';
  return (isStream ? '-b 131072 -t 60' : '-b 65536 -t 5') + oneWay;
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
    file ? [`${option}=${SHARED}/${secretName(record, file)}`] : [],
  );
}

function listenAddress({ resolved, session: record, hasIpv6 }: Leg, route: Route): string {
  const { spec } = record;
  const onHost = route.near === 'host';
  const askedFamily = resolved.kind.listens === 'host' ? undefined : route.family;
  const family = onHost ? familyOf(route.address) : (askedFamily ?? (hasIpv6 ? 6 : 4));
  const options = [
    'fork',
    ...(onHost ? [`bind=${bracketed(route.address)}`] : []),
    ...(family === 6 ? [`ipv6only=${onHost || askedFamily ? 1 : 0}`] : []),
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
  const { spec, destination } = record;
  const written = destination
    ? shortName(destination)
    : spec.to === 'host'
      ? 'localhost'
      : hostOf(route.via);
  const name = (spec.to_name ?? written ?? 'localhost').replace(/\.$/, '');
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

function connectAddress({ resolved, session: record }: Leg, route: Route): string {
  const { spec } = record;
  if (resolved.kind.sendsTo === 'log') return 'OPEN:/dev/null';
  const { protocol, family: asked } = outgoing(spec, route);
  const host = hostOf(route.via);
  const named = asked ?? ((record.destination ?? route.neighbour) ? 4 : undefined);
  const family = host === undefined ? undefined : isHostName(host) ? named : familyOf(host);
  const end = `${host === undefined ? '@' : bracketed(host)}:${route.to}`;
  if (protocol === 'udp') return `UDP${family ?? ''}:${end},shut-none`;
  const options = [...TCP_OPTIONS, 'connect-timeout=10'];
  if (!spec.to_tls) return join(`TCP${family ?? ''}:${end}`, options, spec, 'connect', true);
  options.push(...(family ? [`pf=ip${family}`] : []), ...tlsClientOptions(record, route));
  return join(`OPENSSL:${end}`, options, spec, 'connect', true);
}

/** Whether connect.sh must run for each connection. */
function needsCall({ spec }: SessionRecord, route: Route): boolean {
  return route.via.type === 'listener' || spec.capture === true;
}

/** SOCK_SEQPACKET keeps datagrams whole. */
function socketAddress(verb: string, route: Route): string {
  const port = route.neighbour ? `${route.address}-${route.listen}` : route.to;
  const path = `${route.far ? SHARED : '/tmp'}/${route.protocol}-${port}.sock`;
  return `UNIX-${verb}:${path}${route.protocol === 'udp' ? ',type=5' : ''}`;
}

/** The supervisor directive that takes a route's traffic from its Unix socket to the destination. */
export function farRelay(leg: Leg, route: Route): string[] {
  const { spec, destination } = leg.session;
  const listen = `${socketAddress('LISTEN', route)},fork,${BACKLOG},unlink-early,unlink-close=0`;
  const relay = [flags(leg.resolved, route, true), listen, connectAddress(leg, route)];
  if (!needsCall(leg.session, route)) return ['relay', ...relay];
  if (leg.resolved.kind.sendsTo === 'log')
    return ['call', ...relay, '', formatPort(route.listen, route.protocol)];
  const { protocol, family = normalAddress(spec.to ?? '') === '::1' ? 64 : 46 } = outgoing(
    spec,
    route,
  );
  const isOwn = route.via.type === 'listener' && route.via.ownAddress;
  const lookup = `${protocol} ${route.to} ${family} ${isOwn ? 'own' : destination ? 'any' : 'loopback'}`;
  const tap = spec.capture ? formatPort(route.to, route.protocol) : '';
  return ['call', ...relay, route.via.type === 'listener' ? lookup : '', tap];
}

/** The directives for a route's listening sidecar. */
export function nearRelays(leg: Leg, route: Route): string[][] {
  const start = ['relay', flags(leg.resolved, route, false), listenAddress(leg, route)];
  if (!route.far && !needsCall(leg.session, route)) return [[...start, connectAddress(leg, route)]];
  const toSocket = [...start, socketAddress('CONNECT', route)];
  return route.far ? [toSocket] : [farRelay(leg, route), toSocket];
}
