import { basename } from 'node:path';
import type { Engine } from '../../docker/client';
import type { Context } from '../../docker/context';
import { NotUpError } from '../../model/errors';
import { fullName, newSession, type Health, type Session } from '../../model/session';
import type { Listing } from '../../model/snapshot';
import { sessionId, type Declaration } from '../../model/spec';
import { FILE_NAMES } from '../../spec/text-file';
import type { ControllerReport } from '../../state/controller-reports';
import type { ReadChanges } from '../../state/locks';
import { listStoppedSessions } from '../../state/marks';
import { uniqueBy } from '../../util/collections';
import { formatCount, shellWord } from '../../util/text';
import { hasLostFile } from '../observe/gone-files';
import { withHealth } from '../observe/health';
import { unreadableSidecars } from '../observe/listing';
import { healthOf } from '../plan/health';
import { findSessions, isNamed, projectOf } from './select';
import { idsDueForChange } from './settled';

/**
 * The declared sessions that are not running: those with a stop mark, and those of `declared`.
 */
async function listStopped(
  engine: Engine,
  listing: Listing,
  declared: Declaration[],
): Promise<Session[]> {
  const marked = await listStoppedSessions(engine, listing.containers);
  return uniqueBy([...declared.map(newSession), ...marked], ({ id }) => id).filter(
    ({ id }) => !listing.sessions.some((running) => running.id === id),
  );
}

/** Says how to start a stopped session. `isInHand` means that the current folder's file declares it. */
function howToStart({ source, name, origin: { file } }: Session, isInHand: boolean): string {
  if (source !== 'file') return `\`portside start ${name}\` starts it`;
  if (isInHand) return '`portside up` starts it';
  const flag =
    file && !FILE_NAMES.includes(basename(file)) ? ` -f ${shellWord(basename(file))}` : '';
  return `\`portside up${flag}\` in its file's folder starts it`;
}

export interface StatusQuery {
  name?: string;
  project?: string;
  /** Include the declared sessions that do not run. Without `all`, naming one of those is an error. */
  all?: boolean;
  /** The sessions of the current folder's file. */
  declared: () => Promise<Declaration[]>;
  reports: ControllerReport[];
  readChanges: ReadChanges;
}

/** Returns the health of all sessions or of the named one, and the ids of those whose command was killed. */
export async function readStatus(
  context: Context,
  listing: Listing,
  { name, project, all = false, declared, reports, readChanges }: StatusQuery,
): Promise<{ healths: [Session, Health][]; orphans: ReadonlySet<string> }> {
  const { engine, progress } = context;
  const later = unreadableSidecars(listing).length;
  if (later > 0) {
    progress.note(`Not shown: ${formatCount(later, 'sidecar')} from a newer Portside.`);
  }
  const failed = reports.flatMap(({ sessions }) => sessions);
  const failures = new Map(
    failed.map(({ declaration, reason }) => [sessionId(declaration), reason]),
  );
  const needsStopped =
    name === undefined ? all : !listing.sessions.some((each) => isNamed(each, name));
  const inHand = needsStopped ? await declared() : [];
  const unstarted = [...failed.map(({ declaration }) => declaration), ...inHand];
  const stopped = new Set(needsStopped ? await listStopped(engine, listing, unstarted) : []);
  const known = [...listing.sessions, ...stopped].filter(
    (each) => project === undefined || projectOf(each, listing.containers) === project,
  );
  const shown = name === undefined ? known : findSessions(known, name, listing.containers);
  const observed = await withHealth(engine, listing, shown);
  const running = shown.filter((each) => !stopped.has(each));
  const unsettled = new Set([
    ...(await idsDueForChange(context, observed, running)),
    ...(await readChanges()),
    ...failures.keys(),
  ]);
  const inHandIds = new Set(inHand.map(sessionId));
  const healths = shown.map((session): [Session, Health] => {
    const failure = failures.get(session.id);
    if (!stopped.has(session)) {
      const health = { ...healthOf(session, observed), settled: !unsettled.has(session.id) };
      return [session, { ...health, ...(failure && { warning: failure }) }];
    }
    const reason = hasLostFile(context, session, reports)
      ? 'its file is gone, and `portside prune` forgets it'
      : howToStart(session, inHandIds.has(session.id));
    const health: Health = failure
      ? { state: 'broken', reason: failure }
      : { state: 'stopped', reason };
    if (all) return [session, health];
    throw new NotUpError(`${fullName(session)} is ${health.state}: ${health.reason ?? ''}`);
  });
  return { healths, orphans: observed.orphans };
}
