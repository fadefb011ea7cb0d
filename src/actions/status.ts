import { describeKeeperStatus, readKeeperStatus } from '../controller/keeper-status';
import { engineTime } from '../docker/client';
import { inspectContainer } from '../docker/containers';
import type { Context } from '../docker/context';
import { kindOf } from '../kinds';
import type { Abortable, LogEntry, SessionInfo, StatusOptions, Traffic } from '../model/api';
import { describeFilter } from '../model/filter';
import { composeService } from '../model/inventory';
import { fullName, hasStarted, type Session } from '../model/session';
import type { Listing } from '../model/snapshot';
import type { Declaration } from '../model/spec';
import { readListing, readSessions } from '../reconcile/observe/listing';
import {
  describeBadInput,
  describeFailedSessions,
  refuseUnstarted,
} from '../reconcile/report/failures';
import { describeRoute, toSessionInfo } from '../reconcile/report/info';
import { readLogs } from '../reconcile/report/logs';
import { describeOlderConnections } from '../reconcile/report/older-connections';
import { findSession, projectOf } from '../reconcile/report/select';
import { readStatus } from '../reconcile/report/status';
import { readHits, readRequests, readTraffic } from '../reconcile/report/traffic';
import { requiredRelay } from '../relays';
import { describeDirectives } from '../sidecar/supervisor';
import { findFile } from '../spec/text-file';
import { readReports, type ControllerReport } from '../state/controller-reports';
import { beginWatchingChanges } from '../state/locks';
import { describeLink, hasLink } from '../transports';
import { groupBy, unique } from '../util/collections';
import { formatCount } from '../util/text';
import { contextFor, toPortsideError, withContext, type Client } from './client';
import { declaredIn } from './files';
import { requireProject } from './projects';
import { untilSettled } from './wait';

export interface Overview {
  sessions: [Session, SessionInfo][];
  /** What is wrong with the labels and the file that a controller reads. */
  badInput: string[];
  /** The ids of the sessions whose command was killed. */
  orphans: ReadonlySet<string>;
  /** Whether the keeper or a controller is there to repair the sessions. */
  isKept: boolean;
  /** Sentences about filters, tunnels, the keeper and the controller. */
  remarks: string[];
}

export interface SessionDetails {
  /** The session's routes, in words. */
  routes: string[];
  /** What each of the session's sidecars runs. */
  commands: string[][];
  traffic?: Traffic;
}

interface Found extends Pick<Overview, 'sessions' | 'orphans'> {
  listing: Listing;
  reports: ControllerReport[];
}

async function readOnce(
  client: Client,
  context: Context,
  name: string | undefined,
  { all, project }: StatusOptions,
): Promise<Found> {
  const { engine } = context;
  const readChanges = await beginWatchingChanges(engine);
  const [listing, reports] = await Promise.all([readListing(engine), readReports(engine)]);
  if (project !== undefined) requireProject(listing, project);
  const declared = (): Promise<Declaration[]> => declaredIn(client, findFile(client.invocation));
  const { healths, orphans } = await readStatus(context, listing, {
    name,
    project,
    all,
    declared,
    reports,
    readChanges,
  });
  const sessions = healths.map(([session, health]): [Session, SessionInfo] => {
    const own = projectOf(session, listing.containers);
    return [session, { ...toSessionInfo(session, health), ...(own && { project: own }) }];
  });
  const isMeant = ({ container }: { container: string }): boolean =>
    project === undefined ||
    listing.containers.some(
      (each) => each.name === container && composeService(each)?.project === project,
    );
  const meant = reports.map((report) => ({ ...report, labels: report.labels.filter(isMeant) }));
  return { listing, reports: meant, sessions, orphans };
}

/** A session with a link is repaired by the process at that link's end. */
function hasUnlinked({ sessions }: Listing): boolean {
  return sessions.some((each) => !hasLink(each));
}

async function readSessionInfos(
  client: Client,
  context: Context,
  name: string | undefined,
  options: StatusOptions,
): Promise<Found> {
  const read = (): Promise<Found> => readOnce(client, context, name, options);
  const { wait, waitTimeout } = options;
  if (!wait && waitTimeout === undefined) return read();
  const describeKeeping = async ({ listing }: Found): Promise<string> => {
    const keeping = await readKeeperStatus(context.engine, listing, client.invocation.env);
    return (
      describeKeeperStatus(keeping, hasUnlinked(listing)).join(' ') ||
      '`portside status` says more.'
    );
  };
  return untilSettled(context, read, describeKeeping, waitTimeout);
}

export function status(
  client: Client,
  name: string | undefined,
  options: StatusOptions,
): Promise<SessionInfo[]> {
  return withContext(client, options, async (context) => {
    const { reports, sessions } = await readSessionInfos(client, context, name, options);
    // The returned list has no place for bad input or for sessions that failed to start, so they become notes.
    const unlisted = options.all ? [] : describeFailedSessions(reports);
    for (const text of name === undefined ? [...describeBadInput(reports), ...unlisted] : []) {
      context.progress.note(text);
    }
    return Promise.all(
      sessions.map(async ([session, info]) => {
        const traffic = await readTraffic(context.engine, session);
        const requests = await readRequests(context.engine, session);
        const hits = await readHits(context.engine, session);
        return { ...info, ...(traffic && { traffic }), ...(requests && { requests }), ...hits };
      }),
    );
  });
}

/** Says who is at the end of each link. A connection's sessions share theirs. */
async function describeLinks(context: Context, sessions: Session[]): Promise<string[]> {
  const linked = sessions.filter(hasLink);
  if (linked.length === 0) return [];
  const { describeCarrier } = await import('../controller/carrier');
  const groups = [...groupBy(linked, ({ set, name }) => set ?? name)];
  return Promise.all(
    groups.map(async ([name, members]) => {
      const carriers = await Promise.all(members.map((each) => describeCarrier(context, each)));
      const carrier = carriers.find(Boolean);
      return `${name} goes through a ${describeLink(members[0]) ?? ''}${carrier ? `, ${carrier}` : ''}.`;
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

/** Says how much each fault has hit, and for how long it goes on. */
async function describeHits({ engine }: Context, sessions: Session[]): Promise<string[]> {
  const describe = async (session: Session): Promise<string[]> => {
    const counts = hasStarted(session) && (await readHits(engine, session));
    if (!counts) return [];
    const { hits, dropped } = counts;
    const unit = requiredRelay(session.spec)?.hits?.unit(session.spec) ?? '';
    const seconds = Math.floor(((session.endsAt ?? 0) - engineTime(engine)) / 1000);
    return [
      `${fullName(session)} has hit ${formatCount(hits, unit)}` +
        (dropped > 0 ? `, and had no room for ${dropped} of them.` : '.') +
        (seconds > 0 ? ` It ends in ${seconds} s.` : ''),
    ];
  };
  return (await Promise.all(sessions.map(describe))).flat();
}

/** What the table of `portside status` shows. */
export function overview(
  client: Client,
  name?: string,
  options: StatusOptions = {},
): Promise<Overview> {
  return withContext(client, {}, async (context) => {
    const found = await readSessionInfos(client, context, name, options);
    const { listing, reports, sessions, orphans } = found;
    const keeping = await readKeeperStatus(context.engine, listing, client.invocation.env);
    const shown = sessions.flatMap(([session]) => (orphans.has(session.id) ? [] : session));
    const remarks = [
      ...(await describeRequests(context, shown)),
      ...(await describeHits(context, shown)),
      ...(await describeLinks(context, shown)),
      ...describeKeeperStatus(keeping, hasUnlinked(listing)),
    ];
    return {
      sessions,
      badInput: describeBadInput(reports),
      orphans,
      isKept: keeping.by !== undefined,
      remarks,
    };
  });
}

export async function details(client: Client, session: Session): Promise<SessionDetails> {
  const { engine } = contextFor(client);
  const sidecars = await Promise.all(
    session.sidecars.map(({ container }) => inspectContainer(engine, container.id)),
  );
  const relays = kindOf(session.spec).sendsTo !== 'nowhere';
  return {
    routes: relays ? unique(session.routes.map((route) => describeRoute(session, route))) : [],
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
    const { engine } = context;
    const [sessions, reports] = await Promise.all([readSessions(engine), readReports(engine)]);
    refuseUnstarted(reports, sessions, name);
    const session = findSession(sessions, name);
    yield* readLogs(context, session, options.follow ?? false);
  } catch (error) {
    throw toPortsideError(error, options.signal ?? client.options.signal);
  }
}
