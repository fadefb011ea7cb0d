import { describeKeeperStatus, readKeeperStatus } from '../controller/keeper-status';
import { inspectContainer } from '../docker/containers';
import type { Context } from '../docker/context';
import type { Abortable, LogEntry, SessionInfo, Traffic } from '../model/api';
import { describeFilter } from '../model/filter';
import { fullName, hasStarted, type Health, type Session } from '../model/session';
import type { Listing } from '../model/snapshot';
import { isTunnelled } from '../model/spec';
import { readListing, readSessions } from '../reconcile/observe/listing';
import { describeRoute, toSessionInfo } from '../reconcile/report/info';
import { readLogs } from '../reconcile/report/logs';
import { describeOlderConnections } from '../reconcile/report/older-connections';
import { findSession } from '../reconcile/report/select';
import { readStatus } from '../reconcile/report/status';
import { readRequests, readTraffic } from '../reconcile/report/traffic';
import { describeDirectives } from '../sidecar/supervisor';
import { findFile } from '../spec/text-file';
import { groupBy, unique } from '../util/collections';
import { formatCount } from '../util/text';
import { contextFor, toPortsideError, withContext, type Client } from './client';
import { declaredIn } from './files';

export interface Overview {
  sessions: [Session, Health][];
  /** The ids of the sessions whose command was killed. */
  orphans: Set<string>;
  /** Whether the keeper or a controller is there to mend the sessions. */
  isKept: boolean;
  /** Sentences about filters, tunnels, the keeper and the controller. */
  remarks: string[];
}

export interface SessionDetails {
  /** Its routes, in words. */
  routes: string[];
  /** What each of its sidecars runs. */
  commands: string[][];
  traffic?: Traffic;
}

function readHealths(
  client: Client,
  context: Context,
  listing: Listing,
  name: string | undefined,
  withStopped: boolean = false,
): Promise<[Session, Health][]> {
  return readStatus(context, listing, name, withStopped, () =>
    declaredIn(client, findFile(client.invocation)),
  );
}

export function status(
  client: Client,
  name: string | undefined,
  options: Abortable & { all?: boolean },
): Promise<SessionInfo[]> {
  return withContext(client, options, async (context) => {
    const listing = await readListing(context.engine);
    const sessions = await readHealths(client, context, listing, name, options.all);
    return Promise.all(
      sessions.map(async ([session, health]) => {
        const traffic = await readTraffic(context.engine, session);
        const requests = await readRequests(context.engine, session);
        const counts = { ...(traffic && { traffic }), ...(requests && { requests }) };
        return { ...toSessionInfo(session, health), ...counts };
      }),
    );
  });
}

/** Says who has each tunnel. A connection's sessions share theirs. */
async function describeTunnels(context: Context, sessions: Session[]): Promise<string[]> {
  const tunnelled = sessions.filter(({ spec }) => isTunnelled(spec));
  if (tunnelled.length === 0) return [];
  const { describeCarrier } = await import('../controller/carrier');
  const groups = [...groupBy(tunnelled, ({ set, name }) => set ?? name)];
  return Promise.all(
    groups.map(async ([name, members]) => {
      const [{ origin }] = members;
      const carriers = await Promise.all(members.map((each) => describeCarrier(context, each)));
      const carrier = carriers.find(Boolean);
      return `${name} goes through a tunnel to ${origin.user ?? 'its user'}${carrier ? `, ${carrier}` : ''}.`;
    }),
  );
}

/** Says how many requests each filter has sent each way. */
async function describeRequests({ engine }: Context, sessions: Session[]): Promise<string[]> {
  const describe = async (session: Session): Promise<string[]> => {
    const counts = hasStarted(session) && (await readRequests(engine, session));
    if (!counts) return [];
    const taken = formatCount(counts.toDestination, 'request');
    const rest = `${counts.toContainer} went to the container`;
    const older = await describeOlderConnections(engine, session);
    return [
      `${fullName(session)} has taken ${taken} ${describeFilter(session.spec)}, and ${rest}.`,
      ...(older ? [older] : []),
    ];
  };
  return (await Promise.all(sessions.map(describe))).flat();
}

/** What the table of `portside status` shows. */
export function overview(client: Client, name?: string, withStopped?: boolean): Promise<Overview> {
  return withContext(client, {}, async (context) => {
    const listing = await readListing(context.engine);
    const [sessions, keeping] = await Promise.all([
      readHealths(client, context, listing, name, withStopped),
      readKeeperStatus(context.engine, listing, client.invocation.env),
    ]);
    const shown = sessions.flatMap(([session]) => (listing.orphans.has(session.id) ? [] : session));
    const hasOthers = listing.sessions.some(({ spec }) => !isTunnelled(spec));
    const remarks = [
      ...(await describeRequests(context, shown)),
      ...(await describeTunnels(context, shown)),
      ...describeKeeperStatus(keeping, hasOthers),
    ];
    return { sessions, orphans: listing.orphans, isKept: keeping.by !== undefined, remarks };
  });
}

export async function details(client: Client, session: Session): Promise<SessionDetails> {
  const { engine } = contextFor(client);
  const sidecars = await Promise.all(
    session.sidecars.map(({ container }) => inspectContainer(engine, container.id)),
  );
  return {
    routes: unique(session.routes.map((route) => describeRoute(session, route))),
    commands: sidecars.map((sidecar) => describeDirectives(sidecar?.command ?? [])),
    traffic: await readTraffic(engine, session),
  };
}

export async function* logs(
  client: Client,
  name: string,
  options: Abortable & { follow?: boolean },
): AsyncIterable<LogEntry> {
  try {
    const context = contextFor(client, options);
    const session = findSession(await readSessions(context.engine), name);
    yield* readLogs(context, session, options.follow ?? false);
  } catch (error) {
    throw toPortsideError(error, options.signal ?? client.options.signal);
  }
}
