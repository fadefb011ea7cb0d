import type { Kind, ResolvedSpec } from '../kinds/kind';
import type { SessionInfo, Traffic } from '../model/api';
import type { Definition } from '../model/definition';
import type { Network } from '../model/inventory';
import { managedLabels } from '../model/labels';
import type { PortRequest, Protocol } from '../model/ports';
import type { Path, Route, Session, SessionRecord } from '../model/session';
import type { Spec, SpecRule, TlsFile } from '../model/spec';

/** One sidecar's share of a session's routes. */
export interface RelayJob {
  resolved: ResolvedSpec;
  session: Session;
  routes: Route[];
  /** `near` listens for clients. `far` takes over from it on the session's volume, and connects. */
  end: 'near' | 'far';
  hasIpv6: boolean;
}

/** A directive that the relay's script gives the supervisor, as the shell function do_VERB. */
export interface Verb {
  values: number;
  /** What it runs, for `status`. */
  describe(values: string[]): string;
}

export interface PathPreferences {
  /** Enter a single container, even if it could be called by name. */
  prefersHop?: boolean;
  /** Take a path that publishes no ports. */
  avoidsPublishing?: boolean;
  /** Do not listen on the host's own network. */
  needsOwnNamespace?: boolean;
  /** Call a container by name, even though nothing listens there yet. */
  assumesReachable?: boolean;
}

/** What routing offers a relay to find one port's path with. */
export interface PathFinder {
  resolved: ResolvedSpec;
  /** The relay of the same session's TCP ports, once that is chosen. */
  tcpRelay?: Relay;
  /** The session has more host ports than Docker publishes quickly, and the host's network could take them. */
  hasManyHostPorts: boolean;
  find(preferences: PathPreferences): Path;
  /** The same path with a second sidecar that makes the connections, where that is possible. */
  withFarEnd(path: Path): Path;
}

export type Hits = Required<Pick<SessionInfo, 'hits' | 'dropped'>>;

/**
 * A container that serves several sessions. It starts with the first and goes with the last, and their sidecars
 * mount its volume in the place of their own.
 */
export interface SharedContainer {
  /** What users call it. */
  what: string;
  /** The name of the container and of its volume. Undefined while the session has no routes. */
  name(session: Pick<Session, 'spec' | 'routes'>): string | undefined;
  definition(resolved: ResolvedSpec, session: Session): Definition;
  /** A script that makes the container forget a session. */
  leaveScript(session: Session): string;
}

/** What the supervisor of a sidecar can run. */
export interface SidecarProgram {
  /** The programs that it runs, each with its Alpine package. */
  needs: Record<string, string>;
  script: string;
  /** More files for its script, which finds each in the variable of that name. */
  environment?: Record<string, string>;
  verbs: Record<string, Verb>;
  directives(job: RelayJob): string[][];
  /** What its sidecar must be allowed beyond that which the supervisor's own verbs need. */
  privileges?(spec: Spec): Pick<Definition, 'capabilities' | 'devices'>;
}

/** All that is special to a relay. Nothing here does I/O. */
export interface Relay extends SidecarProgram {
  name: string;
  /** It carries only this one. A session's other ports take a relay as if none were asked for. */
  protocol?: Protocol;
  /** Whether it is tried by default for a session with this many ports of this protocol. */
  isPreferred?(protocol: Protocol, portCount: number): boolean;
  /**
   * How it carries traffic, which is the business of this folder alone:
   * - `streams`: each end accepts and connects by itself.
   * - `handover`: the near end only binds the sockets, and hands them to the far end.
   * - `draining`: a handover whose far end can finish its connections while another takes new ones.
   * - `packets`: the kernel forwards them, which takes a network namespace of its own.
   * - `in place`: it carries nothing and binds no port, so a new sidecar can start before the old one stops.
   */
  mechanism: 'streams' | 'handover' | 'draining' | 'packets' | 'in place';
  /** Its far end can finish its open connections after another sidecar has taken its place. */
  canFinishConnections?: true;
  /** Its connections end in a reset when it is killed. */
  resetsWhenKilled?: true;
  /** The drawback to mention when it is used in place of the preferred relay. */
  drawback?: Record<Protocol, string>;
  /**
   * For the relay of a link: a script for its sidecars that prints `running` or `absent` for the link's program,
   * and then for how many seconds the sidecar has heard nothing from Portside.
   */
  linkScript?: string;
  /** A script for its sidecars that prints what it has carried, and how to read that. */
  traffic?: { script: string; read(lines: string[]): Traffic };

  /** A script for its sidecars that prints how much they have hit, and how to read that. */
  hits?: { script: string; read(lines: string[]): Hits; unit(spec: Spec): string };
  /**
   * A script by which a process holds an attached session's sidecar. It prints a line once it holds, and the
   * sidecar's effect ends when the script's input does.
   */
  leashScript?: string;

  shared?: SharedContainer;

  /** Checks the options that are its own. */
  rules?(spec: Spec): SpecRule[];
  /** Why it cannot serve this port of a spec, whatever the engine holds. */
  refuses?(spec: Spec, kind: Kind, port?: PortRequest): string | undefined;
  /** Why it cannot serve it from these networks. */
  refusesOn?(networks: Network[], kind: Kind, port: PortRequest): string | undefined;
  /** The path that it takes for a port, or why it has none. */
  choosePath(finder: PathFinder): Path | string;
}

/** Where a session's volume is mounted. It holds the hop's sockets and the TLS files. */
export const SHARED = '/run/portside';

export function sharedMount(name: string): Definition['mounts'] {
  return [{ volume: name, path: SHARED, labels: managedLabels(name, { type: 'shared' }) }];
}

export function secretName({ secretsDigest }: SessionRecord, file: string): string {
  return `${secretsDigest}-${file}.pem`;
}

export function secretPath(record: SessionRecord, file: TlsFile): string {
  return `${SHARED}/${secretName(record, file)}`;
}

/** Whether its traffic is written to the log. */
export function recordsTraffic({ session, resolved }: RelayJob): boolean {
  return session.spec.capture ?? resolved.kind.sendsTo === 'log';
}
