import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { join, parse } from 'node:path';
import { version } from '../../package.json';
import type { Engine } from '../docker/client';
import { despiteAbort, type Context } from '../docker/context';
import type { Endpoint } from '../docker/endpoint';
import { describeHolder, localHolder } from '../docker/holder';
import { inheritedLabels } from '../docker/inherited';
import { namesOf, those } from '../model/collections';
import { explain } from '../model/errors';
import { isRunning, type Container } from '../model/inventory';
import { ownSessionLabels } from '../model/labels';
import { fullName, type Session } from '../model/session';
import type { Listing } from '../model/snapshot';
import { some } from '../model/text';
import { needsKeeping } from '../reconcile/health';
import { readSessions } from '../reconcile/listing';
import { makerState } from '../reconcile/makers';
import { KeeperPost, type KeeperRecord } from '../state/keeper-record';
import { withLock } from '../state/locks';
import { findController } from '../state/marks';

// Whether a keeper is needed, and starting one. keeper.ts is the process itself.

/** What a keeper reads from its standard input. It may hold a client's key. */
export interface KeeperBrief {
  id: string;
  endpoint: Endpoint;
  record: KeeperRecord;
}

export function isKeeperOff(env: NodeJS.ProcessEnv): boolean {
  return /^(0|false|no|off)$/i.test(env.PORTSIDE_KEEPER?.trim() ?? '');
}

/** The sessions that are a keeper's to mend. A controller takes all but those whose command it may not see die. */
export async function keepersShare(engine: Engine, sessions: Session[]): Promise<Session[]> {
  if (!sessions.some(needsKeeping)) return [];
  if (!(await findController(engine))?.isSeen) return sessions;
  return those(
    sessions,
    async (each) => each.origin.attached === true && (await makerState(engine, each)) !== 'unknown',
  );
}

async function isKept(engine: Engine, post: KeeperPost): Promise<boolean> {
  const record = await post.living(engine);
  return (
    record !== undefined && record.version.localeCompare(version, 'en', { numeric: true }) >= 0
  );
}

/** It gets no stream, terminal or folder of ours, and begins once its record is written. */
async function startKeeper(
  { endpoint }: Engine,
  post: KeeperPost,
  env: NodeJS.ProcessEnv,
): Promise<number> {
  const child = spawn(process.execPath, [join(__dirname, 'portside.cjs'), 'keeper'], {
    ...{ detached: true, windowsHide: true, cwd: parse(process.execPath).root },
    stdio: ['pipe', 'ignore', 'ignore'],
    // Node holds the extra authorities in memory, whether it needs them or not.
    env: {
      ...env,
      NODE_OPTIONS: undefined,
      ...(!endpoint.tls && { NODE_EXTRA_CA_CERTS: undefined }),
    },
  });
  await once(child, 'spawn');
  child.unref();
  const { pid = 0, stdin } = child;
  const record = { holder: localHolder(pid).join(' '), version };
  try {
    post.write(record);
  } catch (error) {
    child.kill();
    throw error;
  }
  const brief: KeeperBrief = { id: post.id, endpoint, record };
  await once(stdin.end(JSON.stringify(brief)), 'close');
  return pid;
}

/** Call it after the sessions are made: a keeper that is leaving clears its record, and then looks for them. */
export async function ensureKeeper(context: Context, env: NodeJS.ProcessEnv): Promise<void> {
  const { engine, progress } = context;
  try {
    const post = await KeeperPost.of(engine, env);
    if (await isKept(engine, post)) return;
    if ((await keepersShare(engine, await readSessions(engine))).length === 0) return;
    const pid = await withLock(despiteAbort(context), post.id, async () =>
      (await isKept(engine, post)) ? undefined : startKeeper(engine, post, env),
    );
    if (pid)
      progress.note(
        `Started the keeper (pid ${pid}). It mends sessions after restarts, and exits with the last one.`,
      );
  } catch (error) {
    progress.note(`Cannot start the keeper, so a restart may break a session: ${explain(error)}`);
  }
}

export interface Keeping {
  /** What mends the sessions, in words. */
  by?: string;
  /** The sessions that need that, where nothing does. */
  unkept: string[];
  /** The containers whose labels ask for sessions, where no controller reads them. */
  unread: string[];
}

async function hasOwnLabels(engine: Engine, container: Container): Promise<boolean> {
  const inherited = await inheritedLabels(engine, container.imageId);
  return ownSessionLabels(container, inherited ?? {}).length > 0;
}

export async function readKeeping(
  engine: Engine,
  listing: Listing,
  env: NodeJS.ProcessEnv,
): Promise<Keeping> {
  const { sessions, containers } = listing;
  const bearers = containers.filter((each) => isRunning(each) && ownSessionLabels(each)[0]);
  if (!sessions[0] && !bearers[0]) return { unkept: [], unread: [] };
  const needy = sessions.filter(needsKeeping);
  const [controller, keeper] = await Promise.all([
    findController(engine),
    needy[0] && KeeperPost.of(engine, env).then((post) => post.living(engine)),
  ]);
  const ownKeeper = keeper && describeHolder(keeper.holder, 'the keeper');
  const by = controller?.isSeen ? controller.description : (ownKeeper ?? controller?.description);
  const unread = controller ? [] : await those(bearers, (each) => hasOwnLabels(engine, each));
  return { by, unkept: by ? [] : needy.map(fullName), unread: namesOf(unread) };
}

export const KEEPER_REMEDY = 'Run the command of one again, or `portside controller --detach`.';

export function describeKeeping({ by, unkept, unread }: Keeping, hasSessions: boolean): string[] {
  return [
    hasSessions && by && `Kept by ${by}.`,
    hasSessions && !by && !unkept[0] && 'Nothing keeps these sessions, and none needs it.',
    unkept[0] && `Nothing keeps ${some(unkept)} through a restart. ${KEEPER_REMEDY}`,
    unread[0] &&
      `No controller runs, so the labels of ${some(unread)} are not read. Run \`portside controller --detach\`.`,
  ].filter((line) => typeof line === 'string');
}
