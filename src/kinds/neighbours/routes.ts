import { isWildcard } from '../../model/addresses';
import { PortsideError } from '../../model/errors';
import { isRunning, type Network } from '../../model/inventory';
import {
  DISCARD_PORT,
  firstFree,
  FREE_PORTS,
  MAX_PORTS,
  portsClash,
  type HostPort,
  type Port,
} from '../../model/ports';
import { shortName } from '../../model/references';
import { hostPortOf, newSession, type Route, type Session } from '../../model/session';
import { detailsOf, networksNamed, socketsOf, withLocalPorts } from '../../model/snapshot';
import { isSameMachine, isSameSpec, type Neighbourhood } from '../../model/spec';
import { transportOf } from '../../transports';
import { digest, groupBy } from '../../util/collections';
import type { ResolvedSpec, Routed, Router } from '../kind';
import { listPorts, NoPortsError, servedPorts, uniquePorts } from '../served-ports';
import { exposes, isAwaitedBy, type NeighbourPort } from './exposed';
import { findNeighbours, isDown, networksOf, type Neighbour } from './find';

// A session of neighbours gives each neighbour a loopback address, and carries all their ports over one hop.

const SHARED_ADDRESS = '127.0.0.1';

/**
 * The limit for one neighbour, so that one with a large range of ports leaves room for the others.
 */
const MAX_PORTS_PER_NEIGHBOUR = 200;

type Wanted = Port & { neighbour: Neighbour };

function seed(...what: unknown[]): number {
  return parseInt(digest(what).slice(0, 8), 16);
}

/** All of a neighbour's ports. Those that the service's variables name come first. */
function portsOf(resolved: ResolvedSpec, scope: Neighbourhood, neighbour: Neighbour): Port[] {
  const { snapshot, others } = resolved;
  const { replicas, names, aliased } = neighbour;
  const first = replicas.find(isRunning) ?? replicas[0];
  const served = first ? servedPorts(first, socketsOf(snapshot, replicas), others, true) : [];
  const found = [...aliased.filter(({ port }) => port !== DISCARD_PORT), ...served];
  const expected = scope.expected
    .filter(({ host }) => names.includes(host))
    .flatMap(({ port, isGuess }): Port[] => {
      const same = found.filter((own) => own.port === port);
      return same.length > 0 || (isGuess && found.length > 0) ? same : [{ protocol: 'tcp', port }];
    });
  return uniquePorts([...expected, ...found]);
}

/** Names the ports that have no route, by neighbour. */
function omissionNotes(all: Wanted[], routes: Route[]): string[] {
  const routed = new Set(
    routes.map(({ neighbour, protocol, to }) => `${neighbour ?? ''} ${protocol} ${to}`),
  );
  const omitted = all.filter(
    ({ neighbour, protocol, port }) => !routed.has(`${neighbour.reference} ${protocol} ${port}`),
  );
  return [...groupBy(omitted, ({ neighbour }) => neighbour.reference)].map(
    ([reference, ports]) =>
      `${shortName(reference)} has ports that cannot be called from here: ${listPorts(ports)}. ` +
      `A connection carries ${MAX_PORTS_PER_NEIGHBOUR} ports of one neighbour and ${MAX_PORTS} in all. ` +
      'Open the others with `portside expose`.',
  );
}

function leadsTo(route: Route, { neighbour, protocol, port }: Wanted): boolean {
  return (
    route.neighbour === neighbour.reference && route.protocol === protocol && route.to === port
  );
}

function othersHere({ origin, others }: ResolvedSpec): Session[] {
  return others.filter((each) => isSameMachine(each.origin, origin));
}

function portsOfProcesses(resolved: ResolvedSpec): number[] {
  return [resolved, ...othersHere(resolved)].flatMap(({ spec }) => spec.neighbours?.own ?? []);
}

/** Returns a test of whether a user's process or session needs a route's real port. */
function neededPorts(resolved: ResolvedSpec): (route: NeighbourPort) => boolean {
  const processPorts = portsOfProcesses(resolved);
  const here = othersHere(resolved);
  return (route) =>
    processPorts.includes(route.to) ||
    here.some((other) => exposes(other, route, resolved.snapshot.containers));
}

/** Sorts running neighbours first, since the first to ask for a port gets its real number. */
function inOrderOfNeed(neighbours: Neighbour[], { expected }: Neighbourhood): Neighbour[] {
  const rank = (each: Neighbour): number => {
    if (isDown(each)) return each.replicas.length > 0 ? 2 : 3;
    return expected.some(({ host }) => each.names.includes(host)) ? 0 : 1;
  };
  return neighbours.toSorted((a, b) => rank(a) - rank(b));
}

/**
 * The routes that stay. A batch is removed if a user's process or session needs one of its ports, or if none
 * of its ports is wanted any more. A service that listens on nothing may be restarting, so its
 * routes stay.
 */
function keptRoutes(resolved: ResolvedSpec, wanted: Wanted[]): Route[] {
  const { current, snapshot } = resolved;
  const mayBeUsed = (route: Route): boolean => {
    const own = wanted.filter(({ neighbour }) => neighbour.reference === route.neighbour);
    if (own.some((each) => leadsTo(route, each))) return true;
    const { listeners } = socketsOf(snapshot, own[0]?.neighbour.replicas ?? []);
    return Boolean(route.neighbour?.startsWith('service/')) && listeners.length === 0;
  };
  const batches = groupBy(
    isSameSpec(current, resolved) ? current.routes : [],
    ({ batch }) => batch,
  );
  const processPorts = portsOfProcesses(resolved);
  const isNeeded = neededPorts(resolved);
  const isInTheWay = (route: Route): boolean =>
    route.listen === route.to ? isNeeded(route) : processPorts.includes(route.listen);
  return [...batches.values()]
    .filter((routes) => routes.some(mayBeUsed) && !routes.some(isInTheWay))
    .flat();
}

/**
 * A neighbour's loopback address. It is a hash of the set and the neighbour, so it is the same each
 * time. It avoids 127.0.0.0/16, which other programs use.
 */
function addressFor(
  { spec, set, snapshot, others }: ResolvedSpec,
  of: string,
  own: Route[],
): string {
  if (transportOf(spec).localPorts(snapshot.platform).hasOneAddress) return SHARED_ADDRESS;
  const before = own.find(({ neighbour }) => neighbour === of);
  if (before) return before.address;
  const taken = [...own, ...others.flatMap(({ routes }) => routes)].map(({ address }) => address);
  for (let tries = 0; ; tries++) {
    const number = seed(set, of, tries);
    const parts = [1, 254, 254 ** 2].map((unit) => 1 + (Math.floor(number / unit) % 254));
    const address = [127, ...parts].join('.');
    if (!taken.includes(address)) return address;
  }
}

/**
 * Returns a test of whether a port can be opened. A listener on one loopback address and one on 0.0.0.0 exclude
 * each other.
 */
function freePorts(
  resolved: ResolvedSpec,
  scope: Neighbourhood,
  router: Router,
): (port: HostPort) => boolean {
  const { snapshot, origin } = resolved;
  const reserved = [...scope.reserved, ...portsOfProcesses(resolved)];
  const ours = resolved.current?.routes.map(({ address }) => address) ?? [];
  const held = [
    ...(snapshot.hostSockets?.listeners ?? []).filter(({ address }) => !ours.includes(address)),
    ...detailsOf(withLocalPorts(snapshot, origin)).flatMap(({ published }) => published),
  ].map((each) => (isWildcard(each.address) ? { ...each, address: '0.0.0.0' } : each));
  return (wanted) =>
    !reserved.includes(wanted.port) &&
    !router.isTaken(wanted) &&
    !held.some((each) => portsClash(each, wanted));
}

function hasOnlyIpv6({ replicas: [first] }: Neighbour, networks: Network[]): boolean {
  const shared = networks.filter(({ name }) => !first || name in first.networks);
  return shared.length > 0 && shared.every(({ ipv4 }) => !ipv4);
}

function newRoutes(
  resolved: ResolvedSpec,
  scope: Neighbourhood,
  wanted: Wanted[],
  kept: Route[],
  router: Router,
): Route[] {
  const { spec, set, snapshot, current } = resolved;
  const { near, areForwarded } = transportOf(spec).localPorts(snapshot.platform);
  const isFree = freePorts(resolved, scope, router);
  const isNeeded = neededPorts(resolved);
  const batch = 1 + Math.max(0, ...(current?.routes ?? []).map((route) => route.batch ?? 0));
  const networks = networksNamed(snapshot, networksOf(snapshot, scope));
  const routes = [...kept];
  for (const each of wanted) {
    const { neighbour, protocol, port: to } = each;
    const before = kept.filter((route) => leadsTo(route, each));
    if (routes.length >= MAX_PORTS || before.some(({ hasYielded }) => !hasYielded)) continue;
    const address = addressFor(resolved, neighbour.reference, routes);
    const canHave = (port: number): boolean =>
      isFree({ protocol, address, port }) &&
      !routes.some((route) => portsClash(hostPortOf(route), { protocol, address, port }));
    const isAnothers =
      before.length === 0 && isAwaitedBy(othersHere(resolved), { protocol, address, to });
    const mayBeReal = !areForwarded && !isAnothers;
    const isReal = mayBeReal && canHave(to);
    if (before.length > 0 && !isReal) continue;
    const listen = isReal ? to : firstFree(FREE_PORTS, seed(set, neighbour.reference, to), canHave);
    if (!listen) throw new PortsideError('no host port is free', undefined, 'PORT_IN_USE');
    routes.push({
      protocol,
      address,
      listen,
      to,
      inner: listen,
      batch,
      relay: router.relayFor(protocol),
      near,
      far: spec.to ? 'container' : 'network',
      via: { type: 'address', host: `${neighbour.names[0]}.` },
      neighbour: neighbour.reference,
      ...(hasOnlyIpv6(neighbour, networks) && { toFamily: 6 }),
      ...(mayBeReal &&
        !isReal &&
        isNeeded({ neighbour: neighbour.reference, protocol, address, to }) && {
          hasYielded: true,
        }),
    });
  }
  return router.withInnerPorts(routes.slice(kept.length));
}

export function routeNeighbours(
  resolved: ResolvedSpec,
  scope: Neighbourhood,
  router: Router,
): Routed {
  const { spec, snapshot, destination } = resolved;
  const byNeighbour = inOrderOfNeed(findNeighbours(snapshot, scope), scope).map((neighbour) =>
    portsOf(resolved, scope, neighbour).map((port) => ({ ...port, neighbour })),
  );
  const wanted = byNeighbour.flatMap((ports) => ports.slice(0, MAX_PORTS_PER_NEIGHBOUR));
  const kept = keptRoutes(resolved, wanted);
  // Routes are sorted by port when they are read from labels, and the two orders must agree.
  const routes = [...kept, ...newRoutes(resolved, scope, wanted, kept, router)].sort(
    (a, b) => a.to - b.to,
  );
  const joined = networksNamed(snapshot, spec.to ? [] : networksOf(snapshot, scope));
  const attachments = joined
    .flatMap(({ name, joinable }) => (joinable ? name : []))
    .sort()
    .map((network) => ({ network, aliases: [] }));
  if (routes.length === 0 || (!spec.to && attachments.length === 0)) {
    throw new NoPortsError('no neighbour has a port');
  }
  const from = destination.type === 'containers' ? destination.reference : null;
  const session = { ...newSession(resolved), routes, attachments, destination: from };
  return { session, inside: [], notes: omissionNotes(byNeighbour.flat(), routes) };
}
