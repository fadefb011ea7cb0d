// A port that is exposed by default goes where the container's callers go. While the container runs, its
// redirects see to that. While an alias stands in for it, the port must call the alias by name.
import { kindOf } from '../kinds';
import type { Destination } from '../kinds/kind';
import { canPublish, isRunning } from '../model/inventory';
import { containersOf } from '../model/names';
import { shortName } from '../model/references';
import { hasStarted, type Route, type Session } from '../model/session';
import { networksNamed, type Listing } from '../model/snapshot';

export function takesName({ spec }: Session): boolean {
  return kindOf(spec).listens === 'network';
}

export function followsCallers({ routes }: Pick<Session, 'routes'>): boolean {
  return routes.some(({ asCaller }) => asCaller);
}

export function callsStandIn({ asCaller, far }: Route): boolean {
  return asCaller === true && far !== 'container';
}

/** Whether an alias has the name of a session's destination. */
export function standsFor(
  alias: Session,
  { destination }: Pick<Session, 'destination'>,
  listing: Listing,
): boolean {
  const replicas = containersOf(listing.containers, alias.target);
  return alias.target === destination || containersOf(replicas, destination).length > 0;
}

/** Where a session that follows callers finds the alias that has its destination's name, if one has. */
export function findStandIn(session: Session, listing: Listing): Destination | undefined {
  const { destination } = session;
  return destination && followsCallers(session) ? standInOf(destination, listing) : undefined;
}

export function standInOf(destination: string, listing: Listing): Destination | undefined {
  const name = shortName(destination);
  const names = listing.sessions
    .filter(
      (each) => hasStarted(each) && takesName(each) && standsFor(each, { destination }, listing),
    )
    .flatMap(({ attachments }) => attachments.filter(({ aliases }) => aliases.includes(name)))
    .map(({ network }) => network);
  const networks = networksNamed(listing, names);
  const network = networks.find(canPublish) ?? networks[0];
  if (!network) return undefined;
  return {
    type: 'address',
    host: `${name}.`,
    network: network.name,
    reference: destination,
    isStandIn: true,
  };
}

export function isDestinationRunning({ destination }: Session, { containers }: Listing): boolean {
  return containersOf(containers, destination).some(isRunning);
}

/** Whether a session calls an alias that has ended, and so is on the project's network for nothing. */
export function hasLostStandIn(session: Session, listing: Listing): boolean {
  return session.routes.some(callsStandIn) && !findStandIn(session, listing);
}
