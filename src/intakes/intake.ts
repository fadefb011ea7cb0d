import type { Kind, Note, ResolvedSpec } from '../kinds/kind';
import type { RequestCounts, SessionInfo } from '../model/api';
import type { Definition } from '../model/definition';
import type { Route, Session } from '../model/session';
import type { Listing } from '../model/snapshot';
import type { Spec, SpecRule } from '../model/spec';
import type { SidecarProgram } from '../relays/relay';

export type Splitter = Definition & { place: { type: 'container' } };

/** Which part of its ports' traffic a session takes, and all that follows from that. Nothing here does I/O. */
export interface Intake {
  name: string;
  /**
   * Whether the session leaves some of the traffic to the container. A splitter then takes the callers, and calls
   * the container from inside. Several such sessions can have one port, and the container must keep running.
   */
  sharesPorts: boolean;
  /** The flags by which another session can have the same port. */
  sharingFlags?: string;
  /** The format of the sidecars' labels. A release leaves sidecars alone if it does not know their format. */
  labelFormat: string;
  /** What a listening sidecar runs beside its relays. */
  programs: SidecarProgram[];
  /** A script for a listening sidecar that prints how many requests went each way, and how to read that. */
  counts?: { script(id: string): string; read(lines: string[]): RequestCounts };

  rules?(spec: Spec, kind: Kind): SpecRule[];
  /** The supervisor's directives that bring the traffic to the relays, in place of the kind's own. */
  divert?(session: Session, routes: Route[]): string[][];
  /** The splitters that the session needs. */
  splitters?(resolved: ResolvedSpec): Splitter[];
  notes?(resolved: ResolvedSpec, session: Session): Note[];
  /** Why the session is broken even though its sidecars are healthy. */
  whyBroken?(session: Session, listing: Listing): string | undefined;
  /** Returns the fields that the intake adds to the session's JSON. */
  info?(spec: Spec): Partial<SessionInfo>;
  /** Throws if the session must not start. */
  refuse?(resolved: ResolvedSpec, session: Session): void;
  /** Ends a sentence about connections that were open before the session, if those stay with the container. */
  olderConnections?(callers: string): string;
}
