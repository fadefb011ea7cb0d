import { version } from '../../package.json';
import type { Engine } from '../docker/client';
import { withoutAbort, type Context } from '../docker/context';
import type { Endpoint } from '../docker/endpoint';
import { messageWithHint } from '../model/errors';
import type { Session } from '../model/session';
import { readSessions } from '../reconcile/observe/listing';
import { makerState } from '../reconcile/observe/orphans';
import { needsKeeping } from '../reconcile/plan/health';
import { findController } from '../state/claims';
import {
  compareVersions,
  findKeeper,
  KeeperRecordFile,
  type KeeperRecord,
} from '../state/keeper-record';
import { withLock } from '../state/locks';
import { hasLink } from '../transports';
import { filterAsync } from '../util/collections';
import { startInBackground } from './background';
import { sessionsWithCarrier } from './carrier';

// Whether a keeper is needed, and starting one. keeper.ts is the process itself.

/** What a keeper reads from its standard input. It may hold a client's key. */
export interface KeeperConfig {
  id: string;
  endpoint: Endpoint;
  record: KeeperRecord;
}

/**
 * A keeper that is started before the sessions waits until this descriptor closes, so that it does
 * not slow their start.
 */
const GATE = 3;
const HEAD_START_MS = 3000;

export function isKeeperOff(env: NodeJS.ProcessEnv): boolean {
  return /^(0|false|no|off)$/i.test(env.PORTSIDE_KEEPER?.trim() ?? '');
}

/**
 * The sessions that the keeper must repair. If a controller of this release runs, that leaves only attached ones,
 * because a controller in a container cannot see their commands die.
 */
export async function sessionsForKeeper(engine: Engine, all: Session[]): Promise<Session[]> {
  const isAttachedHere = async (each: Session): Promise<boolean> =>
    each.origin.attached === true && (await makerState(engine, each)) !== 'unknown';
  // The ports of a session with a link are on its user's machine, so only that machine can repair it.
  const sessions = await filterAsync(all, async (each) => !hasLink(each) || isAttachedHere(each));
  if (!sessions.some(needsKeeping)) return [];
  const controller = await findController(engine);
  const isKept = controller?.isSeen && !controller.isOutdated;
  return isKept ? filterAsync(sessions, isAttachedHere) : sessions;
}

export async function isKeeperNeeded(context: Context): Promise<boolean> {
  const all = await readSessions(context.engine);
  if ((await sessionsWithCarrier(context, all)).length > 0) return true;
  return (await sessionsForKeeper(context.engine, all)).length > 0;
}

async function isKept(engine: Engine, env: NodeJS.ProcessEnv): Promise<boolean> {
  const record = await findKeeper(engine, env);
  return record !== undefined && compareVersions(record.version, version) >= 0;
}

/** Returns the keeper's pid. */
async function startKeeper(
  { endpoint }: Engine,
  recordFile: KeeperRecordFile,
  env: NodeJS.ProcessEnv,
  isAhead?: boolean,
): Promise<number> {
  const child = await startInBackground({
    command: 'keeper',
    endpoint,
    env: { ...env, PORTSIDE_GATE: isAhead ? String(GATE) : undefined },
    outputs: ['ignore', 'ignore', isAhead ? 'pipe' : 'ignore'],
    recordFile,
    record: (holder): KeeperRecord => ({ holder, version, url: endpoint.url }),
    config: (record): Omit<KeeperConfig, 'endpoint'> => ({ id: recordFile.id, record }),
  });
  setTimeout(() => child.stdio[GATE]?.destroy(), HEAD_START_MS).unref();
  return child.pid ?? 0;
}

/**
 * Starts the keeper if a session needs one. Call this after the sessions are created, because a keeper that is
 * exiting looks for them one last time. `isAhead` is for an extra call before they are created, so that a kill
 * during the start is undone.
 */
export async function ensureKeeper(
  context: Context,
  env: NodeJS.ProcessEnv,
  isAhead?: boolean,
): Promise<void> {
  const { engine, progress } = context;
  try {
    const recordFile = await KeeperRecordFile.of(engine, env);
    if (await isKept(engine, env)) return;
    if (!isAhead && !(await isKeeperNeeded(context))) return;
    const pid = await withLock(withoutAbort(context), recordFile.id, async () =>
      (await isKept(engine, env)) ? undefined : startKeeper(engine, recordFile, env, isAhead),
    );
    if (pid) {
      progress.info(
        `Started the keeper (pid ${pid}). It repairs sessions until the last one stops.`,
      );
    }
  } catch (error) {
    progress.note(
      `Cannot start the keeper, so a restart may break a session: ${messageWithHint(error)}`,
    );
  }
}
