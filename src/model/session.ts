import type { Family } from './addresses';
import type { Container, PublishedPort } from './inventory';
import type { HostPort, Protocol } from './ports';
import type { Identity, Origin } from './spec';
import type { SessionSpec } from './spec-schema';

/** One port of a session, and how its traffic travels. Stored in labels. */
export interface Link {
  protocol: Protocol;
  family?: Family;
  address: string;
  listen: number;
  to: number;
  relay: 'socat' | 'kernel';
  /** Where it listens: on Docker networks, the default bridge, the host's network, or in the target. */
  near: 'network' | 'bridge' | 'host' | 'inside';
  /** Where a second sidecar makes the connection, if the first one cannot. */
  far: 'container' | 'bridge' | 'host' | null;
  /** The host to connect to; null to look at who listens, for each connection. */
  via: string | null;
  /** The port that the relay binds in its own namespace. */
  inner: number;
}

export interface Attachment {
  network: string;
  aliases: string[];
}

/** What every sidecar of a session says about it. Stored in labels. */
export interface SessionRecord extends Identity {
  id: string;
  spec: SessionSpec;
  secretsDigest: string;
  /** What an alias or redirect acts on, as an explicit TARGET. */
  subject: string | null;
  /** The container or service that gets the traffic, as an explicit TARGET or `swarm/NAME`. */
  destination: string | null;
  attachments: Attachment[];
  /** The host ports that an alias took over. */
  takenPorts: PublishedPort[];
  /** The containers that an alias stopped, by name. */
  stopped: string[];
  /** The SHA-256 fingerprint of a self-signed certificate. */
  certificate: string | null;
}

export interface SidecarRecord {
  session: SessionRecord;
  role: string;
  /** The roles that must exist for these links to work. */
  peers: string[];
  links: Link[];
  hash: string;
  byController: boolean;
  origin: Origin;
}

export interface Sidecar extends SidecarRecord {
  container: Container;
}

export interface Session extends SessionRecord {
  links: Link[];
  origin: Origin;
  sidecars: Sidecar[];
}

export interface Health {
  state: 'ready' | 'waiting' | 'broken' | 'stopped';
  reason: string | null;
}

/** A session that waits for its target is one container that never starts. */
export const PLACEHOLDER = 'waiting';

export function isPlaceholder({ sidecars }: Session): boolean {
  return sidecars.every(({ role }) => role === PLACEHOLDER);
}

/** The name of the container or service that a link finds through Docker's resolver. */
export function nameCalled({ destination }: SessionRecord, { via }: Link): string | undefined {
  const isContainer = destination && !destination.startsWith('swarm/');
  return isContainer && via?.endsWith('.') ? via.slice(0, -1) : undefined;
}

export function linkKey({ protocol, address, listen }: Link): string {
  return `${protocol} ${address} ${listen}`;
}

export function hostPortOf({ protocol, address, listen }: Link): HostPort {
  return { protocol, address, port: listen };
}

/** The name that is sure to find a session. */
export function fullName({ source, set, name }: Identity): string {
  return source === 'file' ? `${set ?? ''}/${name}` : name;
}
