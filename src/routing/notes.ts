import { intakeOf } from '../intakes';
import type { Note, ResolvedSpec } from '../kinds/kind';
import { listPorts, suggestPort } from '../kinds/served-ports';
import { isLoopback, isWildcard } from '../model/addresses';
import { isService } from '../model/listeners';
import { nearTarget } from '../model/names';
import { MAX_PORTS, type PortRequest } from '../model/ports';
import { shortName } from '../model/references';
import { hostOf, type Route, type Session } from '../model/session';
import { relayNamed } from '../relays';
import { transportOf } from '../transports';
import { groupBy } from '../util/collections';
import { listenersFor } from './paths';
import type { Choice } from './relay-choice';

/** Warns when the destination will see its clients as coming from its own loopback. */
function localNote({ spec, destination, snapshot }: ResolvedSpec, routes: Route[]): Note {
  const isLocal = (route: Route): boolean => {
    const { via } = route;
    if (destination.type !== 'containers') return destination.type === 'host';
    if (via.type !== 'listener') return isLoopback(hostOf(via) ?? '');
    const addresses = listenersFor(spec, destination, route).map(({ address }) => address);
    if (via.ownAddress) return addresses.length > 0 && addresses.every(isLoopback);
    return addresses.length === 0 || addresses.some((each) => isLoopback(each) || isWildcard(each));
  };
  const ports = listPorts(
    routes.filter(isLocal).map(({ to, protocol }) => ({ port: to, protocol })),
  );
  const host = transportOf(spec).reachesEngineHost ? snapshot.platform.remoteHost : null;
  const who =
    destination.type === 'containers' ? shortName(destination.reference) : (host ?? 'Your process');
  return (
    ports !== '' && `${who} sees every client of port ${ports} as local, and may trust it too much.`
  );
}

function destinationNotes({ spec, destination, snapshot }: ResolvedSpec, routes: Route[]): Note[] {
  if (routes.length === 0) return [];
  if (destination.type === 'host') {
    return [transportOf(spec).reachesEngineHost && snapshot.platform.hostAdvice];
  }
  if (destination.type === 'address') {
    const { host, network, reference, isStandIn } = destination;
    if (isStandIn) return [];
    const near =
      !network &&
      !host.includes('.') &&
      nearTarget(snapshot.containers, { type: 'any', name: host });
    return [
      near && `${host} is no container or service, so it is taken as a host name. ${near}`,
      network &&
        host.endsWith('.') &&
        !(reference && snapshot.swarmServices) &&
        `${host.slice(0, -1)} is not on this node. It is looked up on the network ${network}.`,
    ];
  }
  if (destination.type === 'log') return [];
  const open = destination.sockets.listeners.filter(isService);
  const silent = routes.filter((route) => listenersFor(spec, destination, route).length === 0);
  const ports = listPorts(silent.map(({ to, protocol }) => ({ port: to, protocol })));
  const udp =
    !Array.isArray(spec.ports) && (spec.tls ?? spec.to_tls)
      ? open.filter(({ protocol }) => protocol === 'udp')
      : [];
  return [
    silent.length > 0 &&
      `Nothing listens on ${ports} in ${shortName(destination.reference)} yet. It will work once something does.${suggestPort(silent, open, 'to')}`,
    udp.length > 0 && `${listPorts(udp)} is left out, since TLS needs TCP.`,
  ];
}

function fallbackRelayNotes({ kind }: ResolvedSpec, choices: (PortRequest & Choice)[]): Note[] {
  const fallbacks = kind.sendsTo === 'log' ? [] : choices.filter(({ obstacle }) => obstacle);
  return [...groupBy(fallbacks, ({ relay, protocol }) => relay + protocol).values()].map((same) => {
    const [{ relay, protocol, obstacle = '' }] = same;
    const ports = listPorts(same.map(({ to }) => ({ port: to, protocol })));
    const drawback = relayNamed(relay)?.drawback?.[protocol];
    return `${ports} uses ${relay} (${obstacle})${drawback ? `: ${drawback}` : ''}.`;
  });
}

/** Warns that ports may be left out. With no ports given, a container may have more than a session takes. */
function overflowNote({ spec }: ResolvedSpec, { routes }: Session): Note {
  return (
    !Array.isArray(spec.ports) &&
    routes.length >= MAX_PORTS &&
    `A session takes at most ${MAX_PORTS} ports, so any after ${routes.at(-1)?.to ?? 0} are left out. Name those in another session.`
  );
}

function ipv6Note({ snapshot }: ResolvedSpec, { routes }: Session): Note {
  const route = routes.find(({ listen }) => snapshot.closedOnIpv6.has(listen));
  return (
    route &&
    `Another program has [::1]:${route.listen}, so \`localhost\` may lead there. Call 127.0.0.1.`
  );
}

/** The notes to show when a session starts, most of all about likely mistakes. */
export function notesOn(
  resolved: ResolvedSpec,
  session: Session,
  choices: (PortRequest & Choice)[],
): string[] {
  const { kind, snapshot } = resolved;
  const opensUdp = kind.listens === 'host' && choices.some(({ protocol }) => protocol === 'udp');
  return [
    ...(kind.notes?.(resolved, session) ?? []),
    ...(intakeOf(session.spec).notes?.(resolved, session) ?? []),
    ...destinationNotes(resolved, session.routes),
    // With `run` and `connect` every client looks local, and their manual says so.
    resolved.source !== 'connect' && localNote(resolved, session.routes),
    ...fallbackRelayNotes(resolved, choices),
    overflowNote(resolved, session),
    ipv6Note(resolved, session),
    opensUdp && snapshot.platform.udpAdvice,
  ].filter((note) => typeof note === 'string');
}
