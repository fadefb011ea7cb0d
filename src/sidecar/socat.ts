import { bracketed, familyOf, isHostName, normalAddress } from '../model/addresses';
import { shortName } from '../model/lookup';
import { formatPort } from '../model/ports';
import type { Link, SessionRecord } from '../model/session';
import { parseSocatOption } from '../model/socat-options';
import type { TlsFile } from '../model/spec';
import type { SessionSpec } from '../model/spec-schema';
import { outgoing } from './route';

/** Where a session's volume is mounted. It holds the hop's sockets and the TLS files. */
export const SHARED = '/run/portside';

/** A dead peer is noticed after a minute of silence, which frees its process. */
const TCP_OPTIONS = ['nodelay', 'keepalive', 'keepidle=30', 'keepintvl=10', 'keepcnt=3'];
const BACKLOG = 'backlog=4096';

export function secretName({ secretsDigest }: SessionRecord, file: TlsFile): string {
  return `${secretsDigest}-${file}.pem`;
}

/**
 * -t is how long an answer may stay silent after the other side has finished sending. socat blocks
 * in its writes, so a buffer above 128 KiB deadlocks full-duplex traffic on a Unix socket.
 */
function flags(spec: SessionSpec, link: Link, isLast: boolean): string {
  const isStream = link.protocol === 'tcp' && outgoing(spec, link).protocol === 'tcp';
  // A TCP client of `listen` sees the end only when its bytes are in the log.
  const oneWay = spec.kind === 'listen' && (isLast || !isStream) ? ' -u' : '';
  return (isStream ? '-b 131072 -t 60' : '-b 65536 -t 5') + oneWay;
}

function join(
  address: string,
  defaults: string[],
  spec: SessionSpec,
  side: string,
  tcp: boolean,
): string {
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

function listenAddress(record: SessionRecord, link: Link, hasIpv6: boolean): string {
  const { spec } = record;
  const onHost = link.near === 'host';
  const askedFamily = spec.kind === 'alias' || spec.kind === 'redirect' ? link.family : undefined;
  const family = onHost ? familyOf(link.address) : (askedFamily ?? (hasIpv6 ? 6 : 4));
  const options = [
    'fork',
    ...(onHost ? [`bind=${bracketed(link.address)}`] : []),
    ...(family === 6 ? [`ipv6only=${onHost || askedFamily ? 1 : 0}`] : []),
  ];
  // UDP-LISTEN would hand clients each other's answers.
  if (link.protocol === 'udp') {
    return join(
      `UDP${family}-RECVFROM:${link.inner}`,
      [...options, 'rcvbuf=2097152'],
      spec,
      'listen',
      false,
    );
  }
  options.push('reuseaddr', BACKLOG, ...TCP_OPTIONS);
  if (!spec.tls) return join(`TCP${family}-LISTEN:${link.inner}`, options, spec, 'listen', true);
  options.push(
    `pf=ip${family}`,
    `verify=${spec.tls_ca ? 1 : 0}`,
    ...fileOptions(record, { cert: 'tls_cert', key: 'tls_key', cafile: spec.tls_ca && 'tls_ca' }),
  );
  return join(`OPENSSL-LISTEN:${link.inner}`, options, spec, 'listen', true);
}

function tlsClientOptions(record: SessionRecord, link: Link): string[] {
  const { spec, destination } = record;
  const written = destination
    ? shortName(destination)
    : spec.to === 'host'
      ? 'localhost'
      : link.via;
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

function connectAddress(record: SessionRecord, link: Link): string {
  const { spec } = record;
  if (spec.kind === 'listen') return 'OPEN:/dev/null';
  const { protocol, family: asked } = outgoing(spec, link);
  const { via } = link;
  const isContainerName = via?.endsWith('.') && record.destination;
  const named = asked ?? (isContainerName ? 4 : undefined);
  const family = via === null ? undefined : isHostName(via) ? named : familyOf(via);
  const end = `${via === null ? '@' : bracketed(via)}:${link.to}`;
  if (protocol === 'udp') return `UDP${family ?? ''}:${end},shut-none`;
  const options = [...TCP_OPTIONS, 'connect-timeout=10'];
  if (!spec.to_tls) return join(`TCP${family ?? ''}:${end}`, options, spec, 'connect', true);
  options.push(...(family ? [`pf=ip${family}`] : []), ...tlsClientOptions(record, link));
  return join(`OPENSSL:${end}`, options, spec, 'connect', true);
}

/** Whether connect.sh must run for each connection. */
function needsCall({ spec }: SessionRecord, link: Link): boolean {
  return link.via === null || spec.capture === true;
}

/** SOCK_SEQPACKET keeps datagrams whole. */
function socketAddress(verb: string, link: Link): string {
  const path = `${link.far ? SHARED : '/tmp'}/${link.protocol}-${link.to}.sock`;
  return `UNIX-${verb}:${path}${link.protocol === 'udp' ? ',type=5' : ''}`;
}

/** The supervisor directive that takes a link's traffic from its Unix socket to the destination. */
export function farRelay(record: SessionRecord, link: Link): string[] {
  const { spec } = record;
  const listen = `${socketAddress('LISTEN', link)},fork,${BACKLOG},unlink-early,unlink-close=0`;
  const relay = [flags(spec, link, true), listen, connectAddress(record, link)];
  if (!needsCall(record, link)) return ['relay', ...relay];
  const { protocol, family } = outgoing(spec, link);
  const scope = record.destination ? 'any' : 'loopback';
  const looksUp = link.via === null && spec.kind !== 'listen';
  const taps = spec.capture ?? spec.kind === 'listen';
  return [
    'call',
    ...relay,
    looksUp
      ? `${protocol} ${link.to} ${family ?? (normalAddress(spec.to ?? '') === '::1' ? 64 : 46)} ${scope}`
      : '',
    taps ? formatPort(spec.kind === 'listen' ? link.listen : link.to, link.protocol) : '',
  ];
}

/** The directives for a link's listening sidecar. */
export function nearRelays(record: SessionRecord, link: Link, hasIpv6: boolean): string[][] {
  const start = ['relay', flags(record.spec, link, false), listenAddress(record, link, hasIpv6)];
  if (!link.far && !needsCall(record, link)) return [[...start, connectAddress(record, link)]];
  const toSocket = [...start, socketAddress('CONNECT', link)];
  return link.far ? [toSocket] : [farRelay(record, link), toSocket];
}
