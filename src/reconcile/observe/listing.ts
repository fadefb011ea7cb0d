import { engineTime, ignoreStatus, type Engine } from '../../docker/client';
import { inspectContainer, listContainers } from '../../docker/containers';
import { listNetworks } from '../../docker/networks';
import { hasDns, isRunning, type Container, type ContainerDetails } from '../../model/inventory';
import { isLeaving, isManaged, MANAGED, managedField } from '../../model/labels';
import type { Match } from '../../model/names';
import { fullName, isOutdated, routeKey, type Session, type Sidecar } from '../../model/session';
import { networksNamed, runningReplicas, type Listing } from '../../model/snapshot';
import { fingerprint } from '../../model/spec';
import { readSidecar } from '../../state/sidecars';
import { groupBy, unique, uniqueBy } from '../../util/collections';

/**
 * Sorts first the sidecar that a session is read from. An interrupted replacement leaves old and new sidecars,
 * so the order is: not outdated, running, newest.
 */
function byPrecedence(first: Sidecar, second: Sidecar): number {
  const a = first.container;
  const b = second.container;
  return (
    Number(isOutdated(first)) - Number(isOutdated(second)) ||
    Number(isRunning(b)) - Number(isRunning(a)) ||
    b.createdAt - a.createdAt
  );
}

function toSession(sidecars: [Sidecar, ...Sidecar[]]): Session {
  const [lead = sidecars[0]] = sidecars.toSorted(byPrecedence);
  const isCurrent = ({ hash, session }: Sidecar): boolean =>
    hash === lead.hash ||
    JSON.stringify(session) === JSON.stringify(lead.session) ||
    fingerprint(session) === fingerprint(lead.session);
  const routes = uniqueBy(
    [lead, ...sidecars.filter(isCurrent)].flatMap((each) => each.routes),
    routeKey,
  );
  return {
    ...lead.session,
    stopped: unique(sidecars.flatMap(({ session }) => session.stopped)),
    routes: lead.session.spec.ports === 'auto' ? routes.sort((a, b) => a.to - b.to) : routes,
    origin: lead.origin,
    sidecars,
  };
}

function toSessions(containers: Container[]): Session[] {
  const all = containers.flatMap((container) => readSidecar(container) ?? []);
  const leaving = all.filter(({ container }) => isLeaving(container));
  const sidecars = all.filter((sidecar) => !leaving.includes(sidecar));
  return [...groupBy(sidecars, ({ session }) => session.id)]
    .map(([id, own]) => ({
      ...toSession(own),
      leaving: leaving.filter(({ session }) => session.id === id),
    }))
    .sort((a, b) => (fullName(a) < fullName(b) ? -1 : 1));
}

/** Lists what the engine has. `details` holds inspections that are known to be up to date. */
export async function readListing(
  engine: Engine,
  details: Listing['details'] = new Map(),
): Promise<Listing> {
  const [all, networks] = await Promise.all([listContainers(engine), listNetworks(engine)]);
  const sessions = toSessions(all);
  const sidecars = new Set(
    sessions.flatMap((each) => each.sidecars.map(({ container }) => container)),
  );
  const managed = all.filter((container) => isManaged(container) && !sidecars.has(container));
  const containers = all.filter((container) => !isManaged(container));
  return {
    now: engineTime(engine),
    containers,
    networks,
    sessions,
    managed,
    details,
    sockets: new Map(),
    relayFaults: new Map(),
    orphans: new Set(),
    interruptions: new Map(),
  };
}

export async function readSessions(engine: Engine, id?: string): Promise<Session[]> {
  return toSessions(await listContainers(engine, `${MANAGED}id${id ? `=${id}` : ''}`));
}

export async function readSession(engine: Engine, id: string): Promise<Session | undefined> {
  return (await readSessions(engine, id))[0];
}

/** Returns the sidecars that this release cannot read, such as a later release's. They are left alone. */
export function unreadableSidecars({ managed }: Listing): Container[] {
  return managed.filter(
    (container) =>
      !isLeaving(container) &&
      !['helper', 'anchor', 'controller', 'splitter', 'shared'].includes(
        managedField(container, 'type') ?? '',
      ),
  );
}

/**
 * Inspects containers. One that the engine fails to inspect is treated as gone, so that it blocks
 * nothing else.
 */
export async function readDetails(
  engine: Engine,
  { details }: Listing,
  ids: string[],
): Promise<void> {
  const read = async (id: string): Promise<void> => {
    const found = await ignoreStatus([500], inspectContainer(engine, id));
    if (found) details.set(id, found);
  };
  await Promise.all(unique(ids).flatMap((id) => (details.has(id) ? [] : read(id))));
}

/** The ids of the users' containers that Docker's resolver serves on these networks. */
export function membersOf(listing: Listing, networks: string[]): string[] {
  const named = networksNamed(listing, networks).filter(hasDns);
  return listing.containers.flatMap(({ id, networks: own }) =>
    named.some(({ name }) => name in own) ? id : [],
  );
}

/** Inspects the containers on these networks, which is the only way to see their names there. */
export function readMembers(engine: Engine, listing: Listing, networks: string[]): Promise<void> {
  return readDetails(engine, listing, membersOf(listing, networks));
}

export async function readFirstRunning(
  engine: Engine,
  listing: Listing,
  match: Match,
): Promise<ContainerDetails> {
  const ids = match.containers.map(({ id }) => id);
  await readDetails(engine, listing, ids);
  return runningReplicas(listing, match)[0];
}
