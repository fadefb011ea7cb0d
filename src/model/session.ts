import type { Family } from './addresses';
import type { Definition } from './definition';
import type { Callers } from './fault';
import {
  isRunning,
  type Attachment,
  type Container,
  type PublishedPort,
  type SavedAddress,
} from './inventory';
import { OUTDATED } from './labels';
import type { HostPort, Protocol } from './ports';
import {
  isPortless,
  sessionId,
  type Declaration,
  type Identity,
  type Origin,
  type Spec,
} from './spec';

/** What a route connects to. */
export type Via =
  /** A container or service, through Docker's resolver. */
  | { type: 'name'; name: string }
  | { type: 'address'; host: string }
  /**
   * Whatever listens on the port there, which is looked up for each connection. With `ownAddress` it is
   * called on the container's address if it can be, so that it does not take the client for a local one.
   */
  | { type: 'listener'; ownAddress?: true };

/** One port of a session, and how its traffic travels. */
export interface Route {
  protocol: Protocol;
  family?: Family;
  address: string;
  listen: number;
  /** A default host port is open on ::1 too. */
  alsoIpv6?: true;
  to: number;
  relay: string;
  /**
   * Where the route listens: on Docker networks, the default bridge, the host's network, in the target, or with
   * `local` in Portside's own process. With `shared`, a container that serves many sessions listens.
   */
  near: 'network' | 'bridge' | 'host' | 'inside' | 'local' | 'shared';
  /** Where a second sidecar makes the connection, if the first one cannot. */
  far: 'container' | 'network' | 'bridge' | 'host' | 'inside' | null;
  via: Via;
  /**
   * The route goes where the destination's callers go: a redirect of the destination takes its calls, and so
   * does an alias.
   */
  asCaller?: true;
  /** The port that the relay binds in its own namespace. */
  inner: number;
  /** In a session of neighbours: the neighbour that the route leads to, as an explicit TARGET. */
  neighbour?: string;
  /** The route's neighbour has no IPv4 address. */
  toFamily?: 6;
  /**
   * Routes that were discovered together have one number and share sidecars. A later route gets new
   * sidecars, so no open connection is cut.
   */
  batch?: number;
  /**
   * A user's process or session needed the real port, so the route has another one until that ends.
   */
  hasYielded?: true;
  /** In a session with a filter: its place among the target's filters. The lowest that matches wins. */
  rank?: number;
}

/** The way of a route that listens in a sidecar. */
export interface Path extends Pick<Route, 'far' | 'via' | 'asCaller'> {
  near: Exclude<Route['near'], 'local'>;
}

/** What every sidecar of a session says about it. Stored in labels. */
export interface SessionRecord extends Identity {
  id: string;
  spec: Spec;
  secretsDigest: string;
  /** The container or service whose callers the session takes, as an explicit TARGET. */
  target: string | null;
  /** The container or service that gets the traffic, as an explicit TARGET or `swarm/NAME`. */
  destination: string | null;
  attachments: Attachment[];
  /** The host ports that the session took over from the target. */
  takenPorts: PublishedPort[];
  /** The containers that the session stopped, by name. */
  stopped: string[];
  /** The addresses that the stopped containers had. The first release recorded none. */
  addresses?: SavedAddress[];
  /** The SHA-256 fingerprint of a self-signed certificate. */
  certificate: string | null;
  /** The only callers that the session concerns. */
  callers?: Callers;
  /** When the session ends by itself, in ms since 1970 by the engine's clock. */
  endsAt?: number;
  /** The name by which clients ask for the session, where it shares its port. */
  hostName?: string;
  /** The certificate of the authority that signs the session's own, as a path on its user's machine. */
  authority?: string;
}

export interface SidecarRecord {
  session: SessionRecord;
  role: string;
  /** The roles that must exist for these routes to work. */
  peers: string[];
  routes: Route[];
  hash: string;
  byController: boolean;
  origin: Origin;
}

export interface Sidecar extends SidecarRecord {
  container: Container;
}

/** A sidecar that is yet to be made. */
export interface NewSidecar extends Omit<SidecarRecord, 'byController' | 'origin'> {
  definition: Definition;
}

/** A running session. It is also a valid Declaration, which asks for no change. */
export interface Session extends SessionRecord {
  routes: Route[];
  origin: Origin;
  sidecars: Sidecar[];
  /** Far ends that were replaced, and finish the connections that they have. */
  leaving?: Sidecar[];
}

export interface Health {
  state: 'ready' | 'waiting' | 'broken' | 'stopped';
  reason: string | null;
  /** False while a change to the session is under way or due. By default, only a broken session is unsettled. */
  settled?: boolean;
  /** What the user should know of a session, whatever its state. */
  warning?: string;
}

/** Whether the session has never started. Its record is then one container that does not run. */
export function isPlaceholder({ routes, spec, target }: Session): boolean {
  return isPortless(spec) ? target === null : routes.length === 0;
}

export function hasStarted(session: Session | undefined): session is Session {
  return session !== undefined && !isPlaceholder(session);
}

export function runningSidecars(sessions: Session[]): Sidecar[] {
  return sessions
    .flatMap(({ sidecars }) => sidecars)
    .filter(({ container }) => isRunning(container));
}

export function containerIds(sidecars: Sidecar[]): string[] {
  return sidecars.map(({ container }) => container.id);
}

/** Whether `run` or `connect` made the session, as a part of this set. */
export function isOfConnection(session: Session, set: string | null): boolean {
  return session.source === 'connect' && session.set === set;
}

/** A session as it is before it has any route or sidecar. */
export function newSession(asked: Declaration): Session {
  const { source, set, name, spec, secretsDigest, origin } = asked;
  return {
    id: sessionId(asked),
    source,
    set,
    name,
    spec,
    secretsDigest,
    origin,
    target: null,
    destination: null,
    certificate: null,
    attachments: [],
    takenPorts: [],
    stopped: [],
    routes: [],
    sidecars: [],
  };
}

/**
 * The part of a record that says what a sidecar does. A certificate is only issued when the sidecar is created,
 * and the service that a session follows matters only to whoever repairs it.
 */
export function jobRecord(record: SessionRecord): SessionRecord {
  return { ...record, certificate: null, spec: { ...record.spec, followsService: undefined } };
}

export function recordOf(session: Session): SessionRecord {
  const { id, source, set, name, spec, secretsDigest, target, destination } = session;
  const { certificate, attachments, takenPorts, stopped, addresses, callers, endsAt } = session;
  const declared = { id, source, set, name, spec, secretsDigest };
  return {
    ...declared,
    target,
    destination,
    certificate,
    attachments,
    takenPorts,
    stopped,
    addresses,
    callers,
    endsAt,
    hostName: session.hostName,
    authority: session.authority,
  };
}

/** Whether the session's time is over. Its sidecars then do nothing, and only wait to be removed. */
export function hasExpired({ endsAt }: Session, now: number): boolean {
  return endsAt !== undefined && now >= endsAt;
}

export function routeKey({ protocol, address, listen }: Route): string {
  return `${protocol} ${address} ${listen}`;
}

/** The routes that listen where none of `others` does. */
export function routesBesides(routes: Route[], others: Route[] = []): Route[] {
  const taken = new Set(others.map(routeKey));
  return routes.filter((route) => !taken.has(routeKey(route)));
}

/** Whether a neighbour's route has its real port, or may be taking it back at this moment. */
export function mayHaveRealPort({ neighbour, listen, to, hasYielded }: Route): boolean {
  return neighbour !== undefined && (listen === to || hasYielded === true);
}

export function hostPortOf({ protocol, address, listen }: Route): HostPort {
  return { protocol, address, port: listen };
}

export function hostPortsOf(route: Route): HostPort[] {
  const port = hostPortOf(route);
  return route.alsoIpv6 ? [port, { ...port, address: '::1' }] : [port];
}

export function isOutdated({ container }: Sidecar): boolean {
  return container.name.endsWith(OUTDATED);
}

/** The session's name, with its set in front where the name alone could be ambiguous. */
export function fullName({ source, set, name }: Identity): string {
  return source === 'cli' || source === 'label' ? name : `${set ?? ''}/${name}`;
}

/**
 * The host to connect to. A container's name gets a final dot, so that a DNS search domain cannot
 * turn it into another host's.
 */
export function hostOf(via: Via): string | undefined {
  if (via.type === 'listener') return undefined;
  return via.type === 'name' ? `${via.name}.` : via.host;
}

/** Names a connection by its set, its command and its service. */
export function describeConnection({ set, spec, origin }: Session): string {
  const command = origin.attached ? '`portside run`' : 'connection';
  const service = spec.neighbours?.service;
  return `${set ?? ''}, ${service ? `the ${command} of ${service}` : `a ${command}`}`;
}
