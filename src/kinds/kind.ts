import type { SessionInfo } from '../model/api';
import type { Container, ContainerDetails, PublishedPort } from '../model/inventory';
import { type Attachment } from '../model/inventory';
import type { Sockets } from '../model/listeners';
import type { HostName, Match } from '../model/names';
import type { HostPort, PortRequest, Protocol } from '../model/ports';
import type { Route, Session } from '../model/session';
import type { Listing, Snapshot } from '../model/snapshot';
import type { Declaration, Spec, SpecRule } from '../model/spec';

/** The containers whose callers a session takes. */
export interface Target {
  reference: string | null;
  replicas: ContainerDetails[];
  sockets: Sockets;
  /** The networks and names that the session takes. */
  attachments: Attachment[];
  /** The replicas that the session stops, and those whose ports it diverts from within. */
  stopping: ContainerDetails[];
  diverted: Container[];
}

export interface ContainerDestination {
  type: 'containers';
  reference: string;
  /** The running replicas. A hop goes to the first. */
  replicas: [ContainerDetails, ...ContainerDetails[]];
  sockets: Sockets;
}

/** Where the traffic ends up. `network` is set when only Docker's resolver there knows the host. */
export type Destination =
  | { type: 'log' }
  | HostName
  | { type: 'address'; host: string; network?: string; reference?: string; isStandIn?: true }
  | ContainerDestination;

/** A spec with its names looked up. */
export interface ResolvedSpec extends Declaration {
  kind: Kind;
  snapshot: Snapshot;
  target: Target;
  destination: Destination;
  /** The session that runs under this name now, and all other sessions. */
  current?: Session;
  others: Session[];
  /** The current session, if it is of this kind and has this target. */
  earlier?: Session;
}

/** A note that does not apply is false or undefined. */
export type Note = string | false | undefined;

/** A session with its routes, before it has sidecars. */
export interface Routed {
  session: Session;
  /** For an alias whose service runs beside it: the same routes again, from within those replicas. */
  inside: Route[];
  notes: string[];
}

/** What routing offers a kind that makes its own routes. */
export interface Router {
  /** Whether another session, a container or a program is known to have this host port. */
  isTaken(port: HostPort): boolean;
  relayFor(protocol: Protocol): string;
  /** Gives each route the port that its relay binds. */
  withInnerPorts(routes: Route[]): Route[];
}

/**
 * For a kind that finds its own destinations, where other kinds are given one. Such a session may start
 * before there is any, and changes as they come and go.
 */
export interface Discovery {
  /** The networks whose containers must be inspected. */
  networks(listing: Listing): string[];
  /** The containers whose ports must be read, once those networks are inspected. */
  containers(listing: Listing): ContainerDetails[];
  route(resolved: ResolvedSpec, router: Router): Routed;
}

/** A key that only one kind takes. The kind's command has a flag of the same name. */
export interface KindOption {
  help: string;
  /** The name of the flag's value in the help. A switch has none. */
  value?: string;
  /** The key takes several values. */
  isList?: true;
  /** It needs the user's state folder, so a label may not have it. */
  readsStateFolder?: true;
  /** Returns a value in its normal form, or throws. A number comes only from the library. */
  parse?: (value: string | number) => string;
}

/** All that is special to a kind of session. Nothing here does I/O. */
export interface Kind {
  name: string;
  /** Where callers find the session: on a host port, under a name on networks, or on the target's own port. */
  listens: 'host' | 'network' | 'target';
  /** The key of the spec that says where the traffic goes. With `nowhere`, the session relays nothing. */
  sendsTo: 'target' | 'to' | 'log' | 'nowhere';
  /**
   * The kind's help on the command line. `network` is the help of --network, which the kind takes only if this
   * is set. With `presets`, the menu offers those flags by their titles, and asks for no ports.
   */
  usage: {
    summary: string;
    examples: string[];
    network?: string;
    menu?: string;
    presets?: Record<string, string>;
    hasOwnCommand?: true;
  };
  /** Whether a container's labels may declare a session of this kind. */
  inLabels?: boolean;
  defaultName(target: string, port: number | undefined): (string | number | undefined)[];

  discovery?: Discovery;
  options?: Partial<Record<keyof Spec, KindOption>>;
  /** The name of the relay that runs in the kind's sidecars, if a user has no choice. */
  relay?: string;
  /** The name of a spec's intake, if that is the kind's own. */
  intake?(spec: Spec): string;
  /** Returns the keys that a spec has without saying so. */
  implies?(spec: Spec): Partial<Spec>;
  /** Returns the fields that the kind adds to a session's JSON. */
  info?(session: Session): Partial<SessionInfo>;

  /** Expands a short form of a port mapping that only this kind accepts. Throws for one that it does not accept. */
  readMapping?: (mapping: string) => string;
  rules?(spec: Spec): SpecRule[];
  /**
   * Describes each thing that the session needs for itself alone, such as a port. Two sessions of a file may not
   * need the same thing.
   */
  exclusive?(spec: Spec): string[];
  /** The same spec with another destination, where that is more than a new `to`. */
  retarget?(spec: Spec, to: string): Spec;

  /** Looks the target up. `earlier` is the running session, if its target is unchanged. */
  findTarget?(
    match: Match | undefined,
    asked: Declaration,
    snapshot: Snapshot,
    earlier?: Session,
  ): Target;
  /** Throws if a name in one of the kind's own keys leads nowhere. */
  requireNames?(asked: Declaration, listing: Listing): void;
  /** Finds the ports when the spec names none. A kind without this method requires ports. */
  findPorts?(resolved: ResolvedSpec): PortRequest[];
  /** Returns what the kind adds to a session's record. */
  record?(resolved: ResolvedSpec): Pick<Session, 'callers' | 'endsAt' | 'hostName' | 'authority'>;
  /** A new session goes where its destination's callers go, also while an alias stands in for that. */
  followsCallers?: true;
  /** For a kind whose sessions share one host port: the ports to try in order, and who may have the port too. */
  sharedPort?: {
    candidates(resolved: ResolvedSpec): number[];
    isSharedWith(spec: Spec, other: Spec): boolean;
  };
  /** The networks that the session's sidecars join, if the kind chooses them itself. */
  attachments?(resolved: ResolvedSpec): Attachment[];
  /** The target's host ports that the session takes over. */
  takePorts?(resolved: ResolvedSpec, routes: Route[]): PublishedPort[];
  /** Throws if the session, as it is routed, must not start. */
  refuse?(resolved: ResolvedSpec, session: Session): void;
  /** Describes what this session needs that another of the same kind already has. */
  conflictWith?(session: Session, other: Session, containers: Container[]): string | undefined;
  /** What a user can do about such a conflict, other than stop that session. */
  conflictRemedy?: string;
  notes?(resolved: ResolvedSpec, session: Session): Note[];

  /** The supervisor's directives that bring the target's traffic to the relays. */
  divert?(session: Session, routes: Route[]): string[][];
  /** The containers that stand in for a target, if the session must be in their networks too. */
  standIns?(target: string | null, listing: Listing): Container[];
  /** Whether the session needs the keeper even though none of its sidecars is inside another container's network. */
  needsKeeping?(session: Session): boolean;
  /** Why the session is broken even though its sidecars are healthy. */
  whyBroken?(session: Session, listing: Listing): string | undefined;
}
