import { intakeOf } from '../../intakes';
import { hasDestination, kindOf, listensOnHost } from '../../kinds';
import { bracketed, isLoopback, isWildcard } from '../../model/addresses';
import type { PortInfo, SessionInfo } from '../../model/api';
import { describeFilter } from '../../model/filter';
import { bindAddress } from '../../model/ports';
import { shortName } from '../../model/references';
import { hostOf, type Health, type Route, type Session } from '../../model/session';
import { requestedPorts } from '../../model/spec';
import { WEB_PORTS } from '../../model/usual-ports';
import { RELAYS } from '../../relays';
import { transportOf } from '../../transports';
import { unique } from '../../util/collections';

// How sessions are shown to users: as the library's values, which are also the JSON, and in words.

export function toSessionInfo(
  session: Session,
  health: Health = { state: 'ready', reason: null },
): SessionInfo {
  const { id, name, spec, source, set, routes, certificate } = session;
  const kind = kindOf(spec);
  const asked = (): PortInfo[] =>
    (requestedPorts(spec) ?? []).map((request) => ({
      ...request,
      address: listensOnHost(spec) ? bindAddress(request) : '0.0.0.0',
      listen: typeof request.listen === 'number' ? request.listen : null,
      relay: kind.relay ?? spec.relay ?? RELAYS[0].name,
    }));
  const ports = (routes.length > 0 ? routes : asked()).map(
    ({ protocol, address, listen, to, relay, neighbour }) => ({
      protocol,
      address,
      listen,
      to: hasDestination(kind) ? to : null,
      relay,
      ...(neighbour && { neighbour: shortName(neighbour) }),
    }),
  );
  const target = spec.target ? shortName(spec.target) : null;
  const destination = spec.to && !kind.discovery ? shortName(spec.to) : target;
  return {
    id,
    name,
    kind: spec.kind,
    source,
    set,
    target,
    destination: kind.sendsTo === 'nowhere' ? null : destination,
    ...health,
    settled: health.settled ?? health.state !== 'broken',
    ports,
    ...(session.origin.user && { user: session.origin.user }),
    ...intakeOf(spec).info?.(spec),
    ...kind.info?.(session),
    ...(session.endsAt && { endsAt: new Date(session.endsAt).toISOString() }),
    ...(spec.tls && { tls: true }),
    ...(certificate && !session.authority && { fingerprint: certificate }),
  };
}

function follows(port: PortInfo, previous: PortInfo): boolean {
  const isNext = (key: 'listen' | 'to'): boolean =>
    port[key] === (previous[key] === null ? null : previous[key] + 1);
  const isAlike = port.address === previous.address && port.neighbour === previous.neighbour;
  return isAlike && isNext('listen') && isNext('to');
}

function schemeOf({ tls }: SessionInfo, { protocol, listen, to }: PortInfo): string | undefined {
  const [scheme] = Object.entries(WEB_PORTS).find(([, ports]) => ports.includes(to ?? 0)) ?? [];
  return scheme && protocol === 'tcp' && listen ? `${tls ? 'https' : scheme}://` : undefined;
}

/** Ports that follow one another. */
interface Run {
  first: PortInfo;
  last: PortInfo;
}

function spanOf({ first, last }: Run, key: 'listen' | 'to'): string {
  return unique([first[key] ?? 'any', last[key] ?? 'any']).join('-');
}

function listenSpan(run: Run): string {
  return spanOf(run, 'listen') + (run.first.protocol === 'udp' ? '/udp' : '');
}

/** `127.0.0.1:8080 -> web:80`, with runs of ports as ranges. With `asLinks`, a web port is a URL. */
export function portLines(session: SessionInfo, asLinks: boolean = false): string[] {
  const runs: Run[] = [];
  for (const port of session.ports) {
    const run = runs.findLast(({ last }) => last.protocol === port.protocol);
    if (run && follows(port, run.last)) run.last = port;
    else runs.push({ first: port, last: port });
  }
  if (kindOf(session).sharedPort) {
    const to = [session.destination, session.ports[0]?.to].filter(Boolean).join(':');
    // A session has its URL only once it has started.
    return [`${session.url ?? 'a URL'} -> ${to}`];
  }
  if (session.effect) {
    const ports = runs.map(listenSpan).join(',');
    return [`${session.target ?? ''}${ports && `:${ports}`} (${session.effect})`];
  }
  return runs.map((run) => {
    const { first, last } = run;
    const span = (key: 'listen' | 'to'): string => spanOf(run, key);
    const from = listensOnHost(session) ? bracketed(first.address) : (session.target ?? '');
    const to =
      first.to === null
        ? 'log'
        : `${bracketed(first.neighbour ?? session.destination ?? '')}:${span('to')}`;
    const line = `${from}:${listenSpan(run)} -> ${to}`;
    if (session.filter) return `${line} (requests ${describeFilter(session.filter)})`;
    const scheme = asLinks && first === last && listensOnHost(session) && schemeOf(session, first);
    if (!scheme) return line;
    return isWildcard(first.address)
      ? `${line} (${scheme}localhost:${span('listen')})`
      : scheme + line;
  });
}

export function describeRoute(
  { spec, destination }: Session,
  { via, far, near, protocol, relay, neighbour }: Route,
): string {
  const isLocal = via.type === 'listener' || isLoopback(hostOf(via) ?? '');
  const toHost = isLocal && !destination && kindOf(spec).sendsTo !== 'log';
  const hops = far && far !== near && (far !== 'network' || neighbour);
  const toContainer = hops ? 'hop' : 'direct';
  const onward = toHost ? 'to host' : toContainer;
  const { link } = transportOf(spec);
  const way = link ? `${link.name} (${protocol})` : `${onward} (${protocol}, ${relay})`;
  return near === 'inside' ? `${spec.kind}, then ${way}` : way;
}
