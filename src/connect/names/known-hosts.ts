// Where this machine finds each name that the service could call.
import { exposes, isAwaitedBy } from '../../kinds/neighbours/exposed';
import { isDown, type Neighbour } from '../../kinds/neighbours/find';
import { isHostName, normalAddress } from '../../model/addresses';
import type { NeighbourInfo } from '../../model/api';
import { sharesPorts } from '../../intakes';
import { isRunning } from '../../model/inventory';
import { formatPort, type PortRequest } from '../../model/ports';
import { shortName } from '../../model/references';
import type { Route, Session } from '../../model/session';
import type { Listing } from '../../model/snapshot';
import { groupBy, unique, uniqueBy } from '../../util/collections';
import type { Service } from '../service';

export interface KnownHost extends NeighbourInfo {
  /** The host's names with a network's name after them, as in `db.shop_default`. */
  qualifiedNames?: string[];
  /** All addresses of an entry of `extra_hosts`, which may have both an IPv4 and an IPv6 address. */
  addresses?: string[];
  /** Every port of the host keeps its number, so `ports` is empty. */
  isOpen?: boolean;
  /** The host is the service that the user's process stands in for. */
  isSelf?: boolean;
  /** The host is a neighbour with no running container, and no alias in its place. */
  isDown?: boolean;
  /** Why one of the host's ports has another number on this machine, as the start of a sentence. */
  whyMoved?: string;
}

const HERE = '127.0.0.1';

/**
 * A connection to this address fails at once. If a name were left out instead, a DNS search domain
 * might resolve it to another host.
 */
export const NOWHERE = '255.255.255.255';

/**
 * Returns the port at which this machine reaches a Route. If `db` publishes `5432:5432`, Docker serves
 * that port on every loopback address, so `db:5432` works.
 */
function listenPort({ replicas }: Neighbour, { protocol, address, to, listen }: Route): number {
  const isPublished = replicas
    .filter(isRunning)
    .flatMap(({ published }) => published)
    .some(
      (own) =>
        own.protocol === 'tcp' &&
        own.port === to &&
        own.containerPort === to &&
        ['0.0.0.0', address].includes(own.address),
    );
  return protocol === 'tcp' && isPublished ? to : listen;
}

/** Whether a process of this machine has taken this port over, under the same number. */
function isServedHere(sessions: Session[], { neighbour, protocol, to }: Route): boolean {
  return sessions
    .filter(
      ({ target, source, spec }) =>
        target === neighbour && source === 'connect' && !sharesPorts({ spec }),
    )
    .flatMap(({ routes }) => routes)
    .some((own) => own.protocol === protocol && own.listen === to && own.to === to);
}

function qualify(names: string[], networks: string[]): string[] {
  const all = networks.flatMap((network) => names.map((name) => `${name}.${network}`));
  return all.map((name) => name.toLowerCase()).filter(isHostName);
}

function qualifiedNamesOf({ names, replicas }: Neighbour, networks: string[]): string[] {
  if (replicas.length === 0) return qualify(names, networks);
  return networks.flatMap((network) => {
    // A service has the names that its replicas share, and each replica has its own.
    const [first = [], ...others] = replicas.map(({ dnsNames }) => dnsNames[network] ?? []);
    const shared = first.filter((name) => others.every((each) => each.includes(name)));
    return qualify(shared, [network]);
  });
}

export function describeNeighbours(
  neighbours: Neighbour[],
  routes: Route[],
  { sessions, containers }: Pick<Listing, 'sessions' | 'containers'>,
  networks: string[],
): KnownHost[] {
  const keepsNumber = (route: Route): boolean =>
    (route.hasYielded ?? !isAwaitedBy(sessions, route)) &&
    (isServedHere(sessions, route) || sessions.some((each) => exposes(each, route, containers)));
  return neighbours.map((neighbour) => {
    const all = routes.filter((route) => route.neighbour === neighbour.reference);
    const own = [...groupBy(all, ({ protocol, to }) => formatPort(to, protocol)).values()].map(
      (same) => same.find(({ listen, to }) => listen === to) ?? same[0],
    );
    const isHere = own.length > 0 && own.every((route) => isServedHere(sessions, route));
    return {
      name: shortName(neighbour.reference),
      names: neighbour.names,
      address: isHere ? HERE : (own[0]?.address ?? null),
      ports: own.map((route) => ({
        protocol: route.protocol,
        port: route.to,
        listen: keepsNumber(route) ? route.to : listenPort(neighbour, route),
      })),
      qualifiedNames: qualifiedNamesOf(neighbour, networks),
      isDown: isDown(neighbour),
    };
  });
}

export function toNeighbourInfo(host: KnownHost): NeighbourInfo {
  const { name, names, address, ports } = host;
  return { name, names, address, ports, ...(host.isDown && { down: true }) };
}

/** Returns the service's extra hosts, and a host for its own names, which now mean the user's process. */
export function serviceHosts(service: Service, ports: PortRequest[]): KnownHost[] {
  const { name, names, extraHosts, networks } = service;
  const extra = Object.entries({ 'host.docker.internal': [HERE], ...extraHosts }).flatMap(
    ([host, given]): KnownHost[] => {
      const addresses = given.flatMap((each) =>
        each === 'host-gateway' ? HERE : (normalAddress(each) ?? []),
      );
      const [address] = addresses;
      if (!address || !isHostName(host)) return [];
      const called = { name: host, names: [host.toLowerCase()] };
      return [{ ...called, address, addresses: unique(addresses), ports: [], isOpen: true }];
    },
  );
  const own = ports.map(({ protocol, listen, to }) => ({
    protocol,
    port: Number(listen),
    listen: to,
  }));
  const called = names.map((each) => each.toLowerCase()).filter(isHostName);
  const itself: KnownHost = {
    name,
    names: called,
    qualifiedNames: qualify(called, networks),
    address: HERE,
    ports: own,
    isOpen: own.length === 0,
    isSelf: true,
  };
  return [...extra, itself];
}

/** The host names that sessions answer to on this machine's loopback, where not every system sends them by itself. */
export function sessionHosts(sessions: Session[]): KnownHost[] {
  return unique(sessions.flatMap(({ hostName }) => hostName ?? [])).map((name) => ({
    name,
    names: [name],
    address: HERE,
    ports: [],
    isOpen: true,
  }));
}

/** Whether all of a host's ports keep their numbers on this machine, so that only its name needs translating. */
export function keepsPorts({ ports, isOpen }: KnownHost): boolean {
  return (
    isOpen === true || (ports.length > 0 && ports.every(({ port, listen }) => port === listen))
  );
}

/** Returns the host that each name means. If two hosts share a name, the first one gets it. */
export function byName(knownHosts: KnownHost[]): Map<string, KnownHost> {
  const pairs = (namesOf: (host: KnownHost) => string[]): [string, KnownHost][] =>
    knownHosts.flatMap((host) => namesOf(host).map((name): [string, KnownHost] => [name, host]));
  const all = [...pairs(({ names }) => names), ...pairs((host) => host.qualifiedNames ?? [])];
  return new Map(uniqueBy(all, ([name]) => name).filter(([name]) => name !== 'localhost'));
}

/** The addresses of each name, for a hosts file. Such a file cannot move a port. */
export function addressesByName(knownHosts: KnownHost[]): Map<string, string[]> {
  const addressesOf = (host: KnownHost): string[] =>
    keepsPorts(host) && host.address ? (host.addresses ?? [host.address]) : [NOWHERE];
  return new Map([...byName(knownHosts)].map(([name, host]) => [name, addressesOf(host)]));
}
