import { setTimeout as sleep } from 'node:timers/promises';
import type { Engine } from '../../docker/client';
import { removeContainer, untilRemoved } from '../../docker/containers';
import type { Context } from '../../docker/context';
import { holderState } from '../../docker/holder';
import { findVolume, listManagedVolumes, removeVolume } from '../../docker/volumes';
import type { SessionInfo } from '../../model/api';
import { isRunning, type Container, type Volume } from '../../model/inventory';
import { isLeaving, isShared, isSplitter, isWriter, managedField } from '../../model/labels';
import { containersOf } from '../../model/names';
import { isPlaceholder, runningSidecars, type Health, type Session } from '../../model/session';
import type { Listing } from '../../model/snapshot';
import { isSameStart, sessionId } from '../../model/spec';
import { sharedNameOf } from '../../relays';
import { readReports } from '../../state/controller-reports';
import { awaitExpiries, isAbandoned, withLock } from '../../state/locks';
import { clearStopMark, listStopMarks, markName } from '../../state/marks';
import { endOutage } from '../../state/outages';
import { findAbandonedFolders, removeFolder } from '../../state/session-files';
import { hasLink } from '../../transports';
import { digest, namesOf, filterAsync, unique } from '../../util/collections';
import { removeSession } from '../apply/remove';
import { removeUnused } from '../apply/shared';
import { hasLostFile } from '../observe/gone-files';
import { withHealth } from '../observe/health';
import { readListing, readSession, readSessions, unreadableSidecars } from '../observe/listing';
import { makerState } from '../observe/orphans';
import { dependencies, healthOf } from '../plan/health';
import { toSessionInfo } from '../report/info';
import { followAliases } from './follow-aliases';

const DAY_MS = 86_400_000;
/** How much longer than a lock's expiry a link must be silent to count as lost. */
const LINK_LAG_MS = 7000;
/** How many connections of one project are looked for among the folders of release 0.1. */
const MAX_OLD_SETS_PER_PROJECT = 20;

export interface Strays {
  containers: Container[];
  volumes: Volume[];
}

/**
 * Whether the holder of a helper or a volume is gone. A process on another machine cannot be checked, so it is
 * assumed dead after a day.
 */
async function isLeftBehind(
  engine: Engine,
  item: Container | Volume,
  since: number,
): Promise<boolean> {
  const state = await holderState(engine, managedField(item, 'holder'));
  return state === 'dead' || (state === 'unknown' && Date.now() - since > DAY_MS);
}

/**
 * Returns the helpers whose holder is gone. A splitter counts only if it never started, since a running one
 * needs no holder.
 */
function findAbandonedHelpers(engine: Engine, { managed }: Listing): Promise<Container[]> {
  const helpers = managed.filter(
    (each) =>
      managedField(each, 'type') === 'helper' || (isSplitter(each) && each.state === 'created'),
  );
  return filterAsync(helpers, (helper) => isLeftBehind(engine, helper, helper.createdAt));
}

/** Removes the helpers of killed commands. The writer of a restore stays, since it may be half way through a swap. */
export async function removeAbandonedHelpers({ engine }: Context): Promise<void> {
  for (const helper of await findAbandonedHelpers(engine, await readListing(engine))) {
    if (!isWriter(helper)) await removeContainer(engine, helper.id);
  }
}

/** What killed commands left behind, and sidecars that have finished their last connection. */
export async function findStrays(engine: Engine, listing: Listing): Promise<Strays> {
  const inUse = new Set([
    ...listing.sessions.map(({ id }) => id),
    ...unreadableSidecars(listing).map((sidecar) => managedField(sidecar, 'id')),
  ]);
  const shared = listing.sessions.map(sharedNameOf);
  const helpers = await findAbandonedHelpers(engine, listing);
  const left = listing.managed.filter(
    (each) => isLeaving(each) && !(isRunning(each) && inUse.has(managedField(each, 'id'))),
  );
  const volumes = await filterAsync(await listManagedVolumes(engine), async (volume) => {
    const field = (key: string): string | undefined => managedField(volume, key);
    if (field('type') === 'lock') return isAbandoned(engine, volume);
    if (field('type') === 'claim') return (await holderState(engine, field('holder'))) === 'dead';
    if (field('type') === 'outage') return isLeftBehind(engine, volume, Number(field('since')));
    if (isShared(volume)) return !shared.includes(volume.name);
    if (field('type') === 'session') return !inUse.has(field('id'));
    return (
      field('source') === 'label' && !listing.containers.some(({ id }) => id === field('version'))
    );
  });
  return { containers: [...helpers, ...left], volumes };
}

export async function removeStrays(context: Context, listing: Listing): Promise<Strays> {
  const { engine, progress, signal } = context;
  const strays = await findStrays(engine, listing);
  for (const helper of strays.containers) {
    // The writer may be half way through a swap, which must end before the volume's users start.
    if (isWriter(helper)) {
      progress.step('Waiting for a restore to end');
      await untilRemoved(engine, helper.id, signal);
    }
    await removeContainer(engine, helper.id);
  }
  for (const volume of strays.volumes) {
    if (isShared(volume)) {
      await removeUnused(context, volume.name);
      continue;
    }
    const id = volume.name.slice(-8);
    // Taking a lock clears an abandoned one, and waits for a session that is only just being made.
    await withLock(context, id, async () => {
      const type = managedField(volume, 'type');
      const isSame = digest((await findVolume(engine, volume.name)) ?? null) === digest(volume);
      if (!isSame) return;
      if (type === 'outage') await endOutage(context, volume);
      if (type === 'stopped') await clearStopMark(engine, id);
      if (type === 'claim' || (type === 'session' && !(await readSession(engine, id)))) {
        await removeVolume(engine, volume.name);
      }
    });
  }
  return strays;
}

/** Removes the copied secrets of connections whose sidecars are gone. Returns their folders. */
export async function removeAbandonedFiles(context: Context, listing?: Listing): Promise<string[]> {
  const projects = unique(listing?.networks.flatMap(({ project }) => project ?? []) ?? []);
  const oldIds = projects.flatMap((project) =>
    Array.from({ length: MAX_OLD_SETS_PER_PROJECT }, (_, index) =>
      sessionId({ source: 'connect', set: `${project}@${index + 1}`, name: 'neighbours' }),
    ),
  );
  const folders = await findAbandonedFolders(context, () => readSessions(context.engine), oldIds);
  await Promise.all(folders.map(removeFolder));
  return folders;
}

/**
 * Whether `prune` should remove the session: it is broken or over, or waits for a container that is gone. A file's
 * session may wait for a container that does not exist yet.
 */
function isDead(session: Session, listing: Listing): boolean {
  const { state } = healthOf(session, listing);
  if (state !== 'waiting') return state !== 'ready';
  const isGone = (reference: string): boolean =>
    !reference.startsWith('swarm/') && containersOf(listing.containers, reference).length === 0;
  return session.source !== 'file' && dependencies(session).some(isGone);
}

/**
 * Waits until the work of a machine that has died can be told from work under way. Returns the sessions
 * with a link that a command of another machine was changing when its locks expired.
 */
async function awaitDeserted(context: Context): Promise<Session[]> {
  const { engine, signal } = context;
  const expired = await awaitExpiries(context);
  if (expired.length === 0) return [];
  const deserted = await filterAsync(
    (await readSessions(engine)).filter(
      (each) => expired.includes(each.id) && hasLink(each) && each.origin.attached,
    ),
    async (session) => (await makerState(engine, session)) === 'unknown',
  );
  if (deserted.length > 0) await sleep(LINK_LAG_MS, undefined, { signal });
  return deserted;
}

/** The sessions that are dead, or only the one with this id. */
async function readDead(
  engine: Engine,
  deserted: Session[],
  id?: string,
): Promise<[Session, Health][]> {
  const listed = await readListing(engine);
  const sessions = listed.sessions.filter((session) => !id || session.id === id);
  const listing = await withHealth(engine, listed, sessions);
  // A placeholder has no sidecar that could tell of its link's silence.
  const isDeserted = (session: Session): boolean =>
    isPlaceholder(session) &&
    deserted.some((each) => each.id === session.id && isSameStart(each.origin, session.origin));
  return sessions
    .filter((each) => isDead(each, listing) || isDeserted(each))
    .map((each) => [each, healthOf(each, listing)]);
}

/**
 * Sorts sessions for removal. An alias goes last, so that no other sidecar has an address that its service wants
 * back. A session with no running sidecar goes first, while the others of its connection can still show that
 * their link is gone.
 */
function inOrderOfRemoval(a: Session, b: Session): number {
  const runs = (session: Session): number => Number(runningSidecars([session]).length > 0);
  return a.stopped.length - b.stopped.length || runs(a) - runs(b);
}

/**
 * Removes the stop marks of files that are gone, and returns their names. A controller does not do this, since a
 * file may be away only while another branch is checked out.
 */
async function removeMarksOfGoneFiles(context: Context): Promise<string[]> {
  const { engine } = context;
  const [marks, reports] = await Promise.all([listStopMarks(engine), readReports(engine)]);
  const lost = marks.filter(({ session }) => session && hasLostFile(context, session, reports));
  for (const { id } of lost) await withLock(context, id, () => clearStopMark(engine, id));
  return lost.map(({ id }) => markName(id));
}

export interface Pruned {
  sessions: SessionInfo[];
  containers: string[];
  volumes: string[];
  /** The folders of this machine that were removed, if there were any. */
  folders?: string[];
}

export async function prune(context: Context): Promise<Pruned> {
  const sessions: SessionInfo[] = [];
  const deserted = await awaitDeserted(context);
  const dead = (await readDead(context.engine, deserted)).map(([session]) => session);
  for (const { id } of dead.sort(inOrderOfRemoval)) {
    await withLock(context, id, async () => {
      // Check again under the lock, since a session that is still starting looks broken.
      for (const [session, health] of await readDead(context.engine, deserted, id)) {
        await removeSession(context, session);
        sessions.push(toSessionInfo(session, health));
      }
    });
  }
  await followAliases(context, dead);
  const listing = await readListing(context.engine);
  const { containers, volumes } = await removeStrays(context, listing);
  const marks = await removeMarksOfGoneFiles(context);
  const folders = await removeAbandonedFiles(context, listing);
  return {
    sessions,
    containers: namesOf(containers),
    volumes: [...namesOf(volumes), ...marks],
    ...(folders.length > 0 && { folders }),
  };
}
