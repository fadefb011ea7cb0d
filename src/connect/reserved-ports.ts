// A command may compile for minutes before it binds its port, so a port that looks free may be reserved.
import { inspectContainer } from '../docker/containers';
import type { Context } from '../docker/context';
import { PortsideError } from '../model/errors';
import { formatPort, type PortRequest } from '../model/ports';
import { describeConnection, isOfConnection, type Session } from '../model/session';
import type { Listing } from '../model/snapshot';
import type { Neighbourhood } from '../model/spec';
import { describeMaker } from '../reconcile/observe/orphans';
import { anotherPort } from './stand-in';

/** What a new connection's process will listen on. */
export interface PortReservation extends Pick<Neighbourhood, 'project' | 'service'> {
  ports: PortRequest[];
  /** Portside starts the process, so it cannot be the one that another connection leads to. */
  forCommand?: boolean;
}

interface Rival {
  /** The rival connection's session of neighbours. */
  session: Session;
  port: PortRequest;
}

function hasPort({ spec, set }: Session, all: Session[], { protocol, to }: PortRequest): boolean {
  // Only the routes tell the protocol, and a service with a provider has none in its connection.
  const routes = all
    .filter((each) => isOfConnection(each, set) && !each.spec.neighbours)
    .flatMap((each) => each.routes.filter((route) => route.to === to));
  const isSameProtocol = routes.length === 0 || routes.some((each) => each.protocol === protocol);
  return isSameProtocol && (spec.neighbours?.own.includes(to) ?? false);
}

/**
 * Returns the other connections that have reserved these ports. One process may serve several services of a
 * project, so `connect` may share a port within its project.
 */
function findRivals({ sessions }: Listing, reservation: PortReservation, own: Session[]): Rival[] {
  return sessions
    .filter(({ set }) => !own.some((each) => each.set === set))
    .filter(
      ({ spec }) => reservation.forCommand || spec.neighbours?.project !== reservation.project,
    )
    .flatMap((session) =>
      reservation.ports
        .filter((port) => hasPort(session, sessions, port))
        .map((port) => ({ session, port })),
    );
}

function refusal(
  { service, forCommand }: PortReservation,
  { session, port }: Rival,
): PortsideError {
  const { protocol, listen, to } = port;
  const what = describeConnection(session);
  const mapping = `${Number(listen)}:${formatPort(anotherPort(to), protocol)}`;
  const line = forCommand
    ? `run ${service ?? ''} ${mapping} -- COMMAND`
    : `connect ${service ?? ''} ${mapping}`;
  return new PortsideError(
    `port ${formatPort(to, protocol)} of this machine is in use by ${describeMaker(session, what) ?? what}`,
    `Give your process another, as in \`portside ${line}\`.`,
    'PORT_IN_USE',
  );
}

/**
 * Throws if another connection has reserved one of the ports. `here` has the sessions of this machine, and
 * `earlier` those that the same `connect` made before.
 */
export function refuseReservedPorts(
  here: Listing,
  reservation: PortReservation,
  earlier: Session[],
): void {
  const [rival] = findRivals(here, reservation, earlier);
  if (rival) throw refusal(reservation, rival);
}

/**
 * Returns when a session's first sidecar was created. A listing has whole seconds only, so each sidecar is
 * inspected.
 */
async function createdAt({ engine }: Context, { sidecars }: Session): Promise<number> {
  const all = await Promise.all(
    sidecars.map(({ container }) => inspectContainer(engine, container.id)),
  );
  return Math.min(...all.map((each) => each?.createdAt ?? Infinity));
}

/**
 * Throws if an older connection has reserved one of the ports. Two that start together do not see each other at
 * first.
 */
export async function refuseIfOvertaken(
  context: Context,
  here: Listing,
  reservation: PortReservation,
  own: Session[],
): Promise<void> {
  for (const rival of findRivals(here, reservation, own)) {
    const ours = await createdAt(context, own.at(-1) as Session);
    if ((await createdAt(context, rival.session)) <= ours) throw refusal(reservation, rival);
  }
}
