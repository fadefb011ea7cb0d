import type { Container, ContainerDetails, Network, Platform } from '../model/inventory';
import type { Sockets } from '../model/listeners';
import type { Attachment, Link, Session, SessionRecord } from '../model/session';
import type { HostDestination } from '../model/targets';

/** The containers that an alias stands in for, or whose port a redirect takes. */
export interface Subject {
  reference: string | null;
  replicas: ContainerDetails[];
  sockets: Sockets;
}

export interface ContainerEnd {
  type: 'containers';
  reference: string;
  /** The running ones. A hop goes to the first. */
  replicas: [ContainerDetails, ...ContainerDetails[]];
  sockets: Sockets;
}

export interface AddressEnd {
  type: 'address';
  host: string;
  /** Set when only Docker's resolver on this network knows the name. */
  network?: string;
  reference?: string;
}

export interface HostEnd extends HostDestination {
  /** The way to it, where the platform's usual one was found not to be. */
  gateway?: string;
}

/** Where the traffic ends up. */
export type End = { type: 'sink' } | HostEnd | AddressEnd | ContainerEnd;

/** All that routing needs to know of the engine. */
export interface Facts {
  platform: Platform;
  networks: Network[];
  /** The users' containers. */
  containers: Container[];
  /** Those on the networks where the session calls or takes a name. */
  neighbours: ContainerDetails[];
  otherSessions: Session[];
  image: string;
  /** The addresses of the engine's host, besides loopback. */
  hostAddresses: string[];
  subject: Subject | null;
  /** The networks and names of an alias. */
  aliasAttachments: Attachment[];
  end: End;
}

export type SubjectFacts = Pick<Facts, 'subject' | 'aliasAttachments'>;

export interface Holder {
  name: string;
  sessionId?: string;
  remedy?: string;
  /** Nothing holds the port, but the host will not open it. `name` says why. */
  isBarred?: boolean;
}

/** What earlier attempts to start a session have shown. */
export interface Lessons {
  busyPorts: Map<number, Holder>;
  noNft: boolean;
}

export interface Wiring {
  record: SessionRecord;
  links: Link[];
  notes: string[];
}

export function networksNamed(facts: Facts, names: readonly string[]): Network[] {
  return facts.networks.filter(({ name }) => names.includes(name));
}
