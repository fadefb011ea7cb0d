import type { Engine } from '../docker/client';
import type { Context } from '../docker/context';
import { uniqueBy } from '../model/collections';
import { NotUpError } from '../model/errors';
import { fullName, unstarted, type Health, type Session } from '../model/session';
import type { Listing } from '../model/snapshot';
import type { Declaration } from '../model/spec';
import { count } from '../model/text';
import { listStopMarks } from '../state/marks';
import { healthOf } from './health';
import { readHealth, unreadable } from './listing';
import { findSession, isNamed } from './select';

/** The declared sessions that do not run: those that were stopped, and those of a file in hand. */
async function listStopped(
  engine: Engine,
  listing: Listing,
  declared: Declaration[],
): Promise<Session[]> {
  const marked = (await listStopMarks(engine)).flatMap(({ source, version, session }) =>
    session && (source === 'file' || listing.containers.some(({ id }) => id === version))
      ? [session]
      : [],
  );
  return uniqueBy([...declared.map(unstarted), ...marked], ({ id }) => id).filter(
    ({ id }) => !listing.sessions.some((running) => running.id === id),
  );
}

function stoppedHealth({ source, set }: Session): Health {
  const reason =
    source === 'file' ? '`portside up` starts it' : `it starts when ${set ?? ''} is re-created`;
  return { state: 'stopped', reason };
}

/** All sessions, or the named one. Without `all`, naming one that is stopped is a failure. */
export async function readStatus(
  { engine, progress }: Context,
  listing: Listing,
  name: string | undefined,
  all: boolean,
  declared: () => Promise<Declaration[]>,
): Promise<[Session, Health][]> {
  const later = unreadable(listing).length;
  if (later > 0) progress.note(`Not shown: ${count(later, 'sidecar')} from a newer Portside.`);
  const needsStopped =
    name === undefined ? all : !listing.sessions.some((each) => isNamed(each, name));
  const stopped = needsStopped ? await listStopped(engine, listing, await declared()) : [];
  const known = [...listing.sessions, ...stopped];
  const shown = name === undefined ? known : [findSession(known, name)];
  await readHealth(engine, listing, shown);
  return shown.map((session) => {
    if (!stopped.includes(session)) return [session, healthOf(session, listing)];
    if (all) return [session, stoppedHealth(session)];
    throw new NotUpError(`${fullName(session)} is stopped: ${stoppedHealth(session).reason ?? ''}`);
  });
}
