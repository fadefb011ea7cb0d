import type { ContainerDestination, ResolvedSpec } from '../kinds/kind';
import { familyOf, isHostName, isLoopback, isWildcard } from '../model/addresses';
import { answersTo, hasDns, type Attachment, type Network } from '../model/inventory';
import { managedField } from '../model/labels';
import type { Listener } from '../model/listeners';
import { containersOf } from '../model/names';
import type { PortRequest } from '../model/ports';
import { shortName } from '../model/references';
import { insideRole } from '../model/roles';
import type { Path, Route, Via } from '../model/session';
import { networksNamed, sessionsNamed, otherContainersNamed } from '../model/snapshot';
import { outgoingProtocol, type Spec } from '../model/spec';
import type { PathPreferences } from '../relays/relay';
import { unique } from '../util/collections';
import { othersThat } from './session-index';

/**
 * Past this many ports a hop is better, since it publishes none. Docker's time to publish grows with the square
 * of their number.
 */
export const MAX_PUBLISHED_PORTS = 32;
const LISTENER: Via = { type: 'listener' };

const otherAliases = othersThat(({ attachments }) =>
  attachments.some(({ aliases }) => aliases.length > 0),
);
/**
 * Returns the sessions whose sidecars recorded no release. Their rules take only the calls that come from
 * outside the container.
 */
const olderSessions = othersThat(({ sidecars }) =>
  sidecars.some(({ container }) => !managedField(container, 'release')),
);

/** One port that needs a path. */
export interface PathRequest extends ResolvedSpec {
  port: PortRequest;
  portCount: number;
  /** How many of the session's ports have the same protocol as `port`. */
  protocolCount: number;
  attachments: Attachment[];
  /** The relay of the session's TCP ports, once that is chosen. */
  tcpRelay?: string;
  /** What the relay that is being tried asks for. */
  preferences?: PathPreferences;
  /** How the same session carries this port now. Changing that would cut its connections. */
  old?: Route;
}

export function listenersFor(
  spec: Spec,
  { sockets }: ContainerDestination,
  port: PortRequest,
): Listener[] {
  const { protocol, family } = outgoingProtocol(spec, port);
  return sockets.listeners.filter(
    (listener) =>
      listener.protocol === protocol &&
      listener.port === port.to &&
      (!family || familyOf(listener.address) === family || listener.address === '::'),
  );
}

/** The networks that the listening sidecar can send on. */
export function nearNetworks({ kind, snapshot, target, attachments }: PathRequest): Network[] {
  if (kind.listens !== 'target') {
    return networksNamed(
      snapshot,
      attachments.map(({ network }) => network),
    );
  }
  return snapshot.networks.filter(({ name }) =>
    target.replicas.every(({ networks }) => name in networks),
  );
}

/**
 * Where to listen when the destination does not decide it. The host's own network needs no proxy,
 * and opens no port to the containers on the default bridge.
 */
export function defaultNearEnd({ spec, kind, snapshot }: PathRequest): Path['near'] {
  if (kind.listens !== 'host') return kind.listens === 'target' ? 'inside' : 'network';
  return snapshot.platform.hostGateway || spec.allow ? 'bridge' : 'host';
}

function onNetworks(request: PathRequest, via: Via): Path {
  return { near: request.kind.listens === 'target' ? 'inside' : 'network', far: null, via };
}

function fromHost(request: PathRequest, via: Via): Path {
  const near = defaultNearEnd(request);
  return { near, far: near === 'host' ? null : 'host', via };
}

function isWithinTarget(
  { kind, target }: PathRequest,
  { replicas }: ContainerDestination,
): boolean {
  return kind.listens === 'target' && target.replicas.some(({ id }) => id === replicas[0].id);
}

/**
 * A name that resolves to the destination, and to no other container on any network that the
 * sidecar's resolver serves.
 */
function unambiguousName(
  request: PathRequest,
  to: ContainerDestination,
  shared: string[],
): string | undefined {
  const { kind, snapshot, target, attachments, old } = request;
  const [first] = to.replicas;
  // In a target's namespace, the resolver is the target's.
  const callers = kind.listens === 'target' ? target.replicas : [];
  const heard = [
    ...attachments.map(({ network }) => network),
    ...callers.flatMap(({ networks }) => Object.keys(networks)),
  ];
  const taken = [
    ...attachments.flatMap(({ aliases }) => aliases),
    ...callers.flatMap(({ links, extraHosts }) => Object.keys({ ...links, ...extraHosts })),
  ];
  const meant = containersOf(snapshot.containers, to.reference);
  const names = unique([shortName(to.reference), first.name]);
  return [
    ...names.filter((name) => old?.via.type === 'name' && name === old.via.name),
    ...names,
  ].find(
    (name) =>
      isHostName(name) &&
      !taken.includes(name) &&
      answersTo(first, name, shared) &&
      otherContainersNamed(snapshot, name, heard, meant).length === 0 &&
      sessionsNamed(otherAliases(request), name, heard, meant).length === 0,
  );
}

function byName(request: PathRequest): Path | undefined {
  const { spec, destination: to, port, old, preferences = {} } = request;
  const takesHop = spec.route === 'hop' || old?.far === 'container';
  if (to.type !== 'containers' || isWithinTarget(request, to) || takesHop) return undefined;
  // A hop reaches one replica only.
  const isBetterHopped =
    Boolean(preferences.avoidsPublishing) || (preferences.prefersHop && to.replicas.length === 1);
  if (isBetterHopped && !old && !spec.route) return undefined;
  const shared = nearNetworks(request).flatMap((each) =>
    hasDns(each) && !each.isolating ? each.name : [],
  );
  const addresses = shared
    .flatMap((name) => to.replicas[0].networks[name] ?? [])
    .filter((address) => familyOf(address) === (outgoingProtocol(spec, port).family ?? 4));
  const listeners = listenersFor(spec, to, port);
  // Where nothing listens yet, only the hop is sure to find it later.
  const listensThere =
    listeners.length > 0
      ? listeners.some(({ address }) => isWildcard(address) || addresses.includes(address))
      : (old ?? spec.route ?? preferences.assumesReachable);
  const name =
    listensThere && addresses.length > 0 ? unambiguousName(request, to, shared) : undefined;
  return name ? onNetworks(request, { type: 'name', name }) : undefined;
}

function fromWithin(request: PathRequest): Path | undefined {
  const { spec, target, destination: to, port, old } = request;
  if (to.type !== 'containers') return undefined;
  const isAllWithin = isWithinTarget(request, to) && to.replicas.length === target.replicas.length;
  const path = { near: defaultNearEnd(request), far: isAllWithin ? null : ('container' as const) };
  const addresses = listenersFor(spec, to, port).map(({ address }) => address);
  const keepsVia =
    (old?.far === 'inside' ? null : old?.far) === path.far &&
    old &&
    (old.via.type === 'listener' || (old.via.type === 'address' && addresses.length === 0));
  if (keepsVia) return { ...path, via: old.via };
  const hasOwn = networksNamed(request.snapshot, Object.keys(to.replicas[0].networks)).some(hasDns);
  const isOpen = addresses.length === 0 || !addresses.every(isLoopback);
  if (hasOwn && isOpen && outgoingProtocol(spec, port).family !== 6) {
    return { ...path, via: { type: 'listener', ownAddress: true } };
  }
  const address = addresses.find((each) => isWildcard(each) || isLoopback(each));
  const prefersIpv6 =
    address === '::' && to.sockets.hasIpv6Loopback && outgoingProtocol(spec, port).family !== 4;
  const loopback = prefersIpv6 ? '::1' : '127.0.0.1';
  const host = address && isWildcard(address) ? loopback : address;
  return { ...path, via: host ? { type: 'address', host } : LISTENER };
}

/**
 * Whether a host port's sidecar must keep off its destination's network. Compose cannot remove a network while a
 * sidecar is on it, so only the user's own choice puts one there.
 */
function mustStayOffNetwork(request: PathRequest): boolean {
  const { spec, kind, old, preferences = {} } = request;
  const isChosen = Boolean(spec.route ?? spec.network ?? preferences.needsOwnNamespace);
  if (kind.listens !== 'host' || isChosen || old) return false;
  const isOfCompose = nearNetworks(request).some(({ project }) => project !== undefined);
  return isOfCompose && !hasOlderRedirect(request);
}

function hasOlderRedirect(request: PathRequest): boolean {
  const { destination } = request;
  const replicas = destination.type === 'containers' ? destination.replicas : [];
  const roles = replicas.map(({ name }) => insideRole(name));
  return olderSessions(request).some(({ sidecars }) =>
    sidecars.some(({ role }) => roles.includes(role)),
  );
}

function toContainer(request: PathRequest): Path | undefined {
  const wasCaller = request.old?.asCaller;
  const staysOff = mustStayOffNetwork(request);
  // A relay's preference for the hop must not decide whether a default port follows the callers.
  const preferences = staysOff && !request.spec.relay ? {} : request.preferences;
  const direct = wasCaller ? undefined : byName({ ...request, preferences });
  if (direct && !staysOff) return direct;
  const hop = fromWithin(request);
  return hop && (wasCaller ?? direct) ? { ...hop, asCaller: true } : hop;
}

/** The host to call: an address or a name, or the gateway to the machine of an engine in a VM. */
function hostCalled({ destination, snapshot }: PathRequest): Via & { type: 'address' } {
  return {
    type: 'address',
    host: destination.type === 'address' ? destination.host : (snapshot.platform.hostGateway ?? ''),
  };
}

/** The network on which a container has the address that is called. */
function networkOfAddress(request: PathRequest): Network | undefined {
  const { networks, containers } = request.snapshot;
  const { host } = hostCalled(request);
  return networks.find(({ name }) =>
    containers.some((each) => each.networks[name]?.includes(host)),
  );
}

function toAnyAddress(request: PathRequest): Path {
  const { spec, kind, snapshot, port, preferences = {} } = request;
  const via = hostCalled(request);
  const outside = snapshot.platform.hostGateway ? 'bridge' : 'host';
  const needsIpv6 = (outgoingProtocol(spec, port).family ?? familyOf(via.host)) === 6;
  const near =
    kind.listens === 'host' && preferences.needsOwnNamespace && !needsIpv6
      ? 'bridge'
      : defaultNearEnd(request);
  const reaches = (
    near === 'bridge' ? networksNamed(snapshot, ['bridge']) : nearNetworks(request)
  ).some(
    (each) =>
      !each.internal &&
      each.driver !== 'null' &&
      (each.ipv6 || !needsIpv6) &&
      (!each.routed || each === networkOfAddress(request)),
  );
  const isDirect = near === outside || reaches || (near === 'bridge' && !needsIpv6);
  return { near, far: isDirect ? null : outside, via };
}

/**
 * The rules are tried in order, and the first path wins. If none applies, `toAnyAddress` decides.
 */
const RULES: Record<string, (request: PathRequest) => Path | false | undefined> = {
  'the log is where it listens': (request) =>
    request.destination.type === 'log' && {
      near: defaultNearEnd(request),
      far: null,
      via: LISTENER,
    },
  'a container is called by name, or else from within': toContainer,
  'a native host is called on its own loopback': (request) =>
    request.destination.type === 'host' &&
    !request.snapshot.platform.hostGateway &&
    fromHost(
      request,
      request.destination.address
        ? { type: 'address', host: request.destination.address }
        : LISTENER,
    ),
  "a VM's gateway is not looked up with the target's DNS": (request) =>
    request.destination.type === 'host' &&
    defaultNearEnd(request) === 'inside' &&
    isHostName(hostCalled(request).host) && {
      near: 'inside',
      far: 'bridge',
      via: hostCalled(request),
    },
  'an alias that stands in for the container is called by name': (request) =>
    request.destination.type === 'address' &&
    request.destination.isStandIn && {
      ...onNetworks(request, hostCalled(request)),
      asCaller: true,
    },
  'a name that one network knows is called there': (request) =>
    request.destination.type === 'address' &&
    Boolean(request.destination.network) &&
    onNetworks(request, hostCalled(request)),
  'only the host can call into an isolating network': (request) =>
    !request.snapshot.platform.hostGateway &&
    networkOfAddress(request)?.isolating &&
    fromHost(request, hostCalled(request)),
};

/** Where a port listens, and where its connection to the destination is made. */
export function choosePath(request: PathRequest): Path {
  for (const rule of Object.values(RULES)) {
    const path = rule(request);
    if (path) return path;
  }
  return toAnyAddress(request);
}
