// What separates the sidecars that a session has from those that it should have.
import type { Splitter } from '../../intakes/intake';
import { kindOf } from '../../kinds';
import { isActive, isRunning, namespaceOwner } from '../../model/inventory';
import {
  hasStarted,
  isOutdated,
  jobRecord,
  runningSidecars,
  type NewSidecar,
  type Session,
  type Sidecar,
} from '../../model/session';
import { hasSplitter, type Listing, type Snapshot } from '../../model/snapshot';
import { fingerprint, isSameSpec } from '../../model/spec';
import { canFinishConnections, canOverlap, nearEndOnlyListens, sharedNameOf } from '../../relays';
import { isFarEnd, sessionVolume } from '../../sidecar/layout';
import { digest, namesOf, unique } from '../../util/collections';
import {
  disconnectedSidecars,
  hasLostConnections,
  isSharedRunning,
  isStranded,
  sidecarFault,
} from './health';
import type { Shared } from './operations';

export interface Difference {
  session: Session;
  create: NewSidecar[];
  splitters: Splitter[];
  /** The shared container that must run. */
  shared?: Shared;
  /** The session as it was, if a shared container must forget that. */
  forgotten?: Session;
  remove: Sidecar[];
  /** Far ends that finish their open connections before they go. */
  leave: Sidecar[];
  /** Near ends that stay, though their labels name the old destination. */
  outdate: Sidecar[];
  /** Old sidecars that may have the ports of the new ones. */
  displaced: Sidecar[];
  /** Old sidecars whose connections lead nowhere. */
  disconnected: Sidecar[];
  /** The names of the users' containers to stop. */
  stopContainers: string[];
  /** The containers that the session had stopped, and no longer needs stopped. */
  startContainers: Pick<Session, 'stopped' | 'attachments' | 'addresses'>;
  volume: { exists: boolean; needed: boolean };
}

/** Whether two sidecars do the same job, even if different releases wrote their scripts. */
function doesSameJob(sidecar: Sidecar, wanted: NewSidecar): boolean {
  const { place } = wanted.definition;
  const job = ({ session, routes, peers }: Sidecar | NewSidecar): string =>
    digest([jobRecord(session), routes, peers]);
  const owner = place.type === 'container' ? place.id : undefined;
  return job(sidecar) === job(wanted) && namespaceOwner(sidecar.container) === owner;
}

/**
 * Keeps each healthy sidecar that is exactly what is wanted, so that its connections stay open. If
 * all are healthy, those of an earlier release stay too, and get its fixes only when the session is
 * next repaired.
 */
export function planSidecars(
  wanted: NewSidecar[],
  existing: Sidecar[],
  isSound: (sidecar: Sidecar) => boolean,
): Pick<Difference, 'create' | 'remove'> {
  const isWhole = existing.every(isSound);
  const matches = wanted.map((planned) =>
    existing.find(
      (sidecar) =>
        sidecar.role === planned.role &&
        isSound(sidecar) &&
        (sidecar.hash === planned.hash || (isWhole && doesSameJob(sidecar, planned))),
    ),
  );
  return {
    create: wanted.filter((_, index) => !matches[index]),
    remove: existing.filter((sidecar) => !matches.includes(sidecar)),
  };
}

/** Returns what must change for a session to have the wanted sidecars, or undefined if nothing must. */
export function differenceTo(
  session: Session,
  wanted: NewSidecar[],
  current: Session | undefined,
  snapshot: Snapshot,
  stopContainers: string[] = [],
  allSplitters: Splitter[] = [],
  anyShared?: Shared,
): Difference | undefined {
  const existing = current?.sidecars ?? [];
  const sidecars = planSidecars(
    wanted,
    existing,
    (each) => !sidecarFault(each, existing, snapshot),
  );
  // A splitter that runs may be about to exit, so a new sidecar does not count on it.
  const splitters = allSplitters.filter(
    ({ place }) => sidecars.create.length > 0 || !hasSplitter(snapshot, place.id),
  );
  const disconnected = current ? disconnectedSidecars(current, snapshot) : [];
  const work = [sidecars.create, sidecars.remove, stopContainers, splitters, disconnected];
  // A shared container that runs may be about to go with another session, so a new sidecar does not count on it.
  const isSharedDue =
    anyShared && (sidecars.create.length > 0 || !isSharedRunning(anyShared.name, snapshot));
  if (work.every(({ length }) => length === 0) && !isSharedDue) return undefined;
  const hasMoved =
    current &&
    (sharedNameOf(current) !== sharedNameOf(session) || current.hostName !== session.hostName);
  const mounted = existing.flatMap(({ container }) => namesOf(container.volumes));
  const keptNearEnds = existing.filter(
    (each) => !sidecars.remove.includes(each) && !isFarEnd(each) && nearEndOnlyListens(each.routes),
  );
  // A discovered port may have to move while the others stay, and the connections of all can go on.
  const keepsConnections =
    Boolean(kindOf(session.spec).discovery) && hasStarted(session) && isSameSpec(current, session);
  const mayFinish = (old: Sidecar): boolean =>
    isRunning(old.container) &&
    !hasLostConnections(old, snapshot) &&
    (keepsConnections
      ? canFinishConnections(old.routes)
      : keptNearEnds.length > 0 && nearEndOnlyListens(old.routes));
  const leave = sidecars.remove.filter((old) => isFarEnd(old) && mayFinish(old));
  const replaced = sidecars.remove.filter((old) => !leave.includes(old));
  const left = (current?.leaving ?? []).filter((old) => !mayFinish(old));
  const isMoved = ({ session: old }: Sidecar): boolean =>
    fingerprint(old) !== fingerprint(session) || old.destination !== session.destination;
  return {
    session,
    stopContainers,
    create: sidecars.create,
    splitters,
    shared: isSharedDue ? anyShared : undefined,
    forgotten: hasMoved && sharedNameOf(current) ? current : undefined,
    remove: [...replaced, ...left],
    leave,
    outdate: keptNearEnds.filter((nearEnd) => !isOutdated(nearEnd) && isMoved(nearEnd)),
    displaced: replaced.filter(
      (old) =>
        isActive(old.container) && !isStranded(old, snapshot) && !canOverlap(old.session.spec),
    ),
    disconnected,
    startContainers: {
      stopped: (current?.stopped ?? []).filter((name) => !session.stopped.includes(name)),
      attachments: current?.attachments ?? [],
      addresses: current?.addresses,
    },
    volume: {
      exists: mounted.includes(sessionVolume(session.id)),
      needed: wanted.some(({ definition }) =>
        definition.mounts?.some(({ volume }) => volume === sessionVolume(session.id)),
      ),
    },
  };
}

/**
 * Returns a Difference that only stops a waiting session's disconnected sidecars, if it has any. They stay, as
 * its record.
 */
export function stopDisconnected(session: Session, listing: Listing): Difference | undefined {
  const disconnected = disconnectedSidecars(session, listing);
  if (disconnected.length === 0) return undefined;
  // A near end with no far end would take clients, and never answer them.
  const roles = disconnected.filter(isFarEnd).flatMap(({ peers }) => peers);
  const partners = runningSidecars([session]).filter(({ role }) => roles.includes(role));
  return {
    session,
    disconnected: unique([...disconnected, ...partners]),
    displaced: [],
    create: [],
    splitters: [],
    remove: [],
    leave: [],
    outdate: [],
    stopContainers: [],
    startContainers: { stopped: [], attachments: [] },
    volume: { exists: false, needed: false },
  };
}
