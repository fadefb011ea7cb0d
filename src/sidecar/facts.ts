import type { Container, ContainerDetails, Network, Platform } from '../model/inventory';
import type { Sockets } from '../model/listeners';
import type { Attachment, Link, Session, SessionRecord } from '../model/session';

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
  replicas: [ContainerDetails, ...Container[]];
  sockets: Sockets;
}

export interface AddressEnd {
  type: 'address';
  host: string;
  /** Set when only Docker's resolver on this network knows the name. */
  network?: string;
  reference?: string;
}

/** Where the traffic ends up. */
export type End = { type: 'sink' } | { type: 'host' } | AddressEnd | ContainerEnd;

/** All that routing needs to know of the engine. */
export interface Facts {
  platform: Platform;
  networks: Network[];
  /** The users' containers. */
  containers: Container[];
  otherSessions: Session[];
  /** The addresses of the engine's host, besides loopback. */
  hostAddresses: string[];
  subject: Subject | null;
  /** The networks and names of an alias. */
  aliasAttachments: Attachment[];
  end: End;
}

export type SubjectFacts = Pick<Facts, 'subject' | 'aliasAttachments'>;

/** What earlier attempts to start a session have shown. */
export interface Lessons {
  busyPorts: Map<number, string>;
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
