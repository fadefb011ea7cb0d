import type { Outcome, Request } from './protocols/protocol';

/** One end of a call. */
export interface Party {
  /** A service's name, `host`, a container's name or an address. */
  name: string;
  /** The container, since one replica's calls are not caused by another's requests. A stand-in has none. */
  instance?: string;
  /** The party is a service of the project, or stands in for one. */
  isService: boolean;
  /** The name is only an address, so a name from the traffic is better. */
  isAddress?: boolean;
}

/** Who calls whom on a connection. */
export interface Way {
  from: Party;
  to: Party;
  port: number;
  /** Set on a connection to the router. Returns the way of one request, or undefined if its name is not the project's. */
  onwards?: (host: string | undefined, time: number) => Way | undefined;
}

export interface Call {
  id: number;
  way: Way;
  request: Request;
  startTime: number;
  outcome?: Outcome;
  /** The call concerns one of the services that were asked for. */
  isShown: boolean;
  /** The call has no parent because its caller had several requests open. */
  hasManyCauses: boolean;
  /** The nearest shown request among those that led to this call. */
  parent?: Call;
  /** The topmost of those requests. */
  root?: Call;
  depth: number;
  /** How many of the calls below this one have not been reported yet. */
  openChildren: number;
  /** The call has ended, but a decoder holds it back until it is proved. */
  isHeld: boolean;
  /** How many calls are held at any depth below this one. */
  heldBelow: number;
  isReported: boolean;
  /** The names of the faults that have hit the call. */
  faults?: string[];
}

export type EndedCall = Call & { outcome: Outcome };

export function durationOf({ startTime, outcome }: EndedCall): number {
  return Math.max(0, outcome.time - startTime);
}

export function serverOf({ way: { to, port }, request }: Call): string {
  return `${(to.isAddress && request.host) || to.name}:${port}`;
}
