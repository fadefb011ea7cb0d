// Reads what `healthOf` needs beyond a Listing, without ever connecting to a user's service.
import type { Engine } from '../../docker/client';
import { listSwarmServices } from '../../docker/networks';
import { readLog, runScript } from '../../docker/streams';
import { namespaceOwner } from '../../model/inventory';
import { containerIds, runningSidecars, type Session } from '../../model/session';
import type { Listing } from '../../model/snapshot';
import { READY_LINE, relayFault, STATE_SCRIPT } from '../../sidecar/supervisor';
import { filterAsync } from '../../util/collections';
import { networksOfNames } from '../plan/health';
import { readInterruption } from './interruptions';
import { linkReader, type LinkReader } from './link-state';
import { membersOf, readDetails } from './listing';
import { hasLostItsLink, isOrphan } from './orphans';

async function readRelayFault(engine: Engine, id: string): Promise<string | undefined> {
  const lines: string[] = [];
  for await (const { text } of readLog(engine, id, { tail: 20 })) lines.push(text);
  // Other lines may have pushed the supervisor's out of the log's end.
  if (!lines.includes(READY_LINE)) lines.push(...(await runScript(engine, id, STATE_SCRIPT)));
  return relayFault(lines);
}

async function readOrphans(
  engine: Engine,
  listing: Listing,
  sessions: Session[],
  readLinks: LinkReader | undefined,
): Promise<Set<string>> {
  const orphans = await filterAsync(
    sessions,
    async (session) =>
      (await isOrphan(engine, session)) ||
      (readLinks !== undefined && hasLostItsLink(engine, session, listing.sessions, readLinks)),
  );
  return new Set(orphans.map(({ id }) => id));
}

/** Waits for a reason for each id, and keeps the ids that have one. */
async function reasonsById(
  pending: [id: string, reason: Promise<string | undefined>][],
): Promise<Map<string, string>> {
  const read = await Promise.all(pending.map(async ([id, reason]) => ({ id, text: await reason })));
  return new Map(read.flatMap(({ id, text }) => (text ? [[id, text]] : [])));
}

/** The ids of the containers whose namespaces or names these sessions depend on. */
function idsToInspect(listing: Listing, sessions: Session[]): string[] {
  const leaving = sessions.flatMap((each) => each.leaving ?? []);
  const sharing = [...runningSidecars(sessions), ...leaving].flatMap(({ container }) => {
    const owner = namespaceOwner(container);
    return owner ? [owner, container.id] : [];
  });
  const networks = sessions.flatMap((session) => networksOfNames(session, listing));
  return [...sharing, ...membersOf(listing, networks)];
}

/** Returns the listing with what `healthOf` needs for these sessions. */
export async function withHealth(
  engine: Engine,
  listing: Listing,
  sessions: Session[],
  withLogs: boolean = true,
): Promise<Listing> {
  const readLinks = withLogs ? linkReader(engine) : undefined;
  const logged = withLogs ? containerIds(runningSidecars(sessions)) : [];
  const callsSwarm = sessions.some(({ destination }) => destination?.startsWith('swarm/'));
  const [orphans, interruptions, relayFaults, swarmServices] = await Promise.all([
    readOrphans(engine, listing, sessions, readLinks),
    reasonsById(
      readLinks ? sessions.map((each) => [each.id, readInterruption(each, readLinks)]) : [],
    ),
    reasonsById(logged.map((id) => [id, readRelayFault(engine, id)])),
    callsSwarm ? listSwarmServices(engine) : undefined,
    readDetails(engine, listing, idsToInspect(listing, sessions)),
  ]);
  return { ...listing, orphans, interruptions, relayFaults, swarmServices };
}
