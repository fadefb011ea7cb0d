import type { Traffic } from '../api';
import type { Kind, ResolvedSpec } from '../kinds/kind';
import type { Network } from '../model/inventory';
import type { PortRequest, Protocol } from '../model/ports';
import type { Route, Session, SessionRecord } from '../model/session';
import type { Spec, SpecRule, TlsFile } from '../model/spec';

/** One sidecar's share of a session's routes. */
export interface Leg {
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

/** All that is special to a relay. Nothing here does I/O. */
export interface Relay {
  name: string;
  /** It carries only this one. A session's other ports take a relay as if none were asked for. */
  protocol?: Protocol;
  /** Whether it is tried unasked, for a session that has so many ports of this protocol. */
  isPreferred?(protocol: Protocol, portCount: number): boolean;
  /** Its near end only holds the sockets, and knows nothing of the destination. */
  handsOver?: boolean;
  /** Its far end can finish its connections while another takes the new ones, so it always has one. */
  drains?: boolean;
  /** It forwards packets, so it needs a namespace of its own from which the destination is routable. */
  routesPackets?: boolean;
  /** The programs that it runs, each with its Alpine package. */
  needs: Record<string, string>;
  script: string;
  /** More files for its script, which finds each in the variable of that name. */
  environment?: Record<string, string>;
  verbs: Record<string, Verb>;
  /** What it costs where it stands in for the relay that was preferred. */
  drawback?: Record<Protocol, string>;
  /** A script for its sidecars that prints what it has carried, and how to read that. */
  traffic?: { script: string; read(lines: string[]): Traffic };

  /** Checks the options that are its own. */
  rules?(spec: Spec): SpecRule[];
  /** Why it cannot serve this port of a spec, whatever the engine holds. */
  refuses?(spec: Spec, kind: Kind, port?: PortRequest): string | undefined;
  /** Why it cannot serve it from these networks. */
  refusesOn?(networks: Network[], kind: Kind, port: PortRequest): string | undefined;
  directives(leg: Leg): string[][];
}

/** Where a session's volume is mounted. It holds the hop's sockets and the TLS files. */
export const SHARED = '/run/portside';

export function secretName({ secretsDigest }: SessionRecord, file: string): string {
  return `${secretsDigest}-${file}.pem`;
}

export function secretPath(record: SessionRecord, file: TlsFile): string {
  return `${SHARED}/${secretName(record, file)}`;
}

/** Whether its traffic is written to the log. */
export function records({ session, resolved }: Leg): boolean {
  return session.spec.capture ?? resolved.kind.sendsTo === 'log';
}
