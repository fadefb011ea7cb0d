import { NotUpError, PortsideError, unknownName } from './errors';
import {
  answersTo,
  hasDns,
  isRunning,
  namespaceOwner,
  type Container,
  type ContainerDetails,
  type Network,
  type Platform,
  type SwarmService,
} from './inventory';
import { isSplitter } from './labels';
import { NO_SOCKETS, type Sockets } from './listeners';
import { containersOf, type Match } from './names';
import type { HostPort } from './ports';
import { shortName } from './references';
import type { Session } from './session';
import type { Origin } from './spec';

/** The part of a Snapshot that tells what there is, and how healthy it is. */
export interface Listing {
  /** When the engine was read, in ms since 1970 by its own clock. */
  readonly now: number;
  /** The users' containers. */
  readonly containers: Container[];
  readonly networks: Network[];
  readonly sessions: Session[];
  /** Portside's other containers: helpers, anchors, splitters, shared ones, and sidecars that leave or cannot be read. */
  readonly managed: Container[];
  /** A cache of the containers that were inspected, by id. Only `reconcile/observe/` adds to it. */
  readonly details: Map<string, ContainerDetails>;
  /** What listens in a container, by its id, where that was read ahead of the plan. */
  readonly sockets: ReadonlyMap<string, Sockets>;
  /** Why not every relay of a sidecar listens, by container id. */
  readonly relayFaults: ReadonlyMap<string, string>;
  /** The ids of the sessions whose `run` or `--attach` was killed. */
  readonly orphans: ReadonlySet<string>;
  /** Why a session's user is away for now, by the session's id. The controller's loop does not read these. */
  readonly interruptions: ReadonlyMap<string, string>;
  /** The Swarm's services, which only a manager can list. */
  swarmServices?: SwarmService[];
}

export interface PortOccupant {
  name: string;
  sessionId?: string;
  remedy?: string;
  /** Nothing holds the port, but the host will not open it. `name` says why. */
  isBarred?: boolean;
}

/** What Portside learns only when a sidecar fails to start. */
export interface Obstacles {
  busyPorts: Map<number, PortOccupant>;
  /** The programs that the image lacks, or that do not work there. */
  missing: Set<string>;
  /** The ports that cannot be opened on ::1. 0 stands for all. */
  closedOnIpv6: Set<number>;
}

/** All that a plan needs to know of the engine. */
export interface Snapshot extends Listing, Obstacles {
  platform: Platform;
  /**
   * The keeper or a controller makes this plan, so a user may be running Compose at the same
   * moment.
   */
  isUnattended?: boolean;
  /** Where this user's authority has its certificate, or will have it. */
  authority?: string;
  /** The addresses of the engine's host, besides loopback. */
  hostAddresses: string[];
  /** The IPv6 host ports that the plan's sessions ask for explicitly. */
  askedOnIpv6?: HostPort[];
  /** What listens in a container, by its id. */
  sockets: Map<string, Sockets>;
  /** What listens on this machine. It is read for sessions of neighbours, and on Linux only. */
  hostSockets?: Sockets;
}

/** The users' containers that were inspected, which is the only way to see the names they answer to. */
export function detailsOf(
  { containers, details }: Listing,
  among: Container[] = containers,
): ContainerDetails[] {
  return among.flatMap(({ id }) => details.get(id) ?? []);
}

export function networksNamed({ networks }: Listing, names: readonly string[]): Network[] {
  return networks.filter(({ name }) => names.includes(name));
}

export function requireNetwork({ networks }: Listing, name: string): Network {
  const network = networks.find((candidate) => candidate.name === name);
  if (!network) throw unknownName('network', name, networks, 'docker network ls');
  if (!hasDns(network)) {
    const hint = 'Use a network made with `docker network create`.';
    throw new PortsideError(`the network ${name} has no DNS for container names`, hint);
  }
  if (network.joinable) return network;
  throw new PortsideError(
    `the overlay network ${name} is not attachable`,
    'Create it with --attachable.',
  );
}

export function runningReplicas(
  listing: Listing,
  match: Match,
): [ContainerDetails, ...ContainerDetails[]] {
  const [first, ...others] = detailsOf(listing, match.containers).filter(isRunning);
  if (first) return [first, ...others];
  const name = shortName(match.reference);
  const [container] = match.containers;
  if (!container) throw new NotUpError(`${name} does not exist`);
  if (container.state === 'paused') {
    throw new NotUpError(
      `${name} is paused`,
      `Resume it with \`docker unpause ${container.name}\`.`,
    );
  }
  throw new NotUpError(
    `${name} is not running`,
    `Start it with \`docker start ${container.name}\`.`,
  );
}

/** The listening sockets of the first replica that is running. */
export function socketsOf({ sockets }: Snapshot, replicas: Container[]): Sockets {
  return sockets.get(replicas.find(isRunning)?.id ?? '') ?? NO_SOCKETS;
}

/** The containers besides `meant` that Docker's resolver gives for a name on these networks. */
export function otherContainersNamed(
  listing: Listing,
  name: string,
  networks: string[],
  meant: Container[] = [],
): ContainerDetails[] {
  return detailsOf(listing).filter(
    (other) => answersTo(other, name, networks) && !meant.some(({ id }) => id === other.id),
  );
}

/** The sessions that answer to a name on these networks, except those that stand in for `meant`. */
export function sessionsNamed(
  sessions: Session[],
  name: string,
  networks: string[],
  meant: Container[],
): Session[] {
  return sessions.filter(
    ({ attachments, target }) =>
      attachments.some(
        ({ network, aliases }) => networks.includes(network) && aliases.includes(name),
      ) && containersOf(meant, target).length === 0,
  );
}

/** Whether a splitter runs in the network namespace of the container with this id. */
export function hasSplitter({ managed }: Listing, id: string): boolean {
  return managed.some((each) => isSplitter(each) && isRunning(each) && namespaceOwner(each) === id);
}

/** The listing as a user's process meets it. A remote engine publishes its ports on another machine. */
export function withLocalPorts<T extends Listing>(listing: T, { remoteMachine }: Origin): T {
  if (!remoteMachine) return listing;
  const unpublished = <C extends Container>(container: C): C => ({ ...container, published: [] });
  const details = [...listing.details].map(([id, each]) => [id, unpublished(each)] as const);
  return { ...listing, containers: listing.containers.map(unpublished), details: new Map(details) };
}
