// A connection outlasts the command or program that made it, so a process in the background carries its tunnel.
import { setTimeout as sleep } from 'node:timers/promises';
import type { Context } from '../docker/context';
import type { Endpoint } from '../docker/endpoint';
import { describeHolder, holderState } from '../docker/holder';
import { asReadable, splitLines } from '../docker/streams';
import { PortsideError, tryOrUndefined } from '../model/errors';
import type { NamedPort } from '../model/ports';
import type { Session } from '../model/session';
import { carrierRecordFile, type CarrierJob } from '../state/carrier-record';
import { withLock } from '../state/locks';
import { hasLink } from '../transports';
import { digest, filterAsync } from '../util/collections';
import { startInBackground } from './background';

/** What a carrier reads from its standard input. It may hold a client's key. */
export interface CarrierConfig extends CarrierJob {
  endpoint: Endpoint;
}

const EXIT_TIMEOUT_MS = 3000;

/**
 * Returns the end of a sentence about a connection's tunnel, which says whether its carrier runs. Undefined
 * unless this machine has started a carrier for the session.
 */
export async function describeCarrier(
  context: Context,
  neighbours: Session,
): Promise<string | undefined> {
  const recordFile = await carrierRecordFile(context, neighbours);
  if (!recordFile.read()) return undefined;
  const running = await recordFile.readIfAlive(context.engine);
  return running
    ? `in ${describeHolder(running.holder, 'a background process')}`
    : 'whose background process has ended. Unless the keeper starts it, run `portside connect` again';
}

/**
 * Stops a connection's carrier, and waits for it to exit. Its record is removed first, so that the keeper starts
 * no other.
 */
export async function stopCarrier(context: Context, neighbours: Session): Promise<void> {
  const { engine } = context;
  const recordFile = await carrierRecordFile(context, neighbours);
  const running = await recordFile.readIfAlive(engine);
  recordFile.clear();
  if (!running) return;
  tryOrUndefined(() => process.kill(running.pid));
  const deadline = Date.now() + EXIT_TIMEOUT_MS;
  while ((await holderState(engine, running.holder)) === 'alive' && Date.now() < deadline) {
    await sleep(10);
  }
}

async function startCarrier(
  context: Context,
  neighbours: Session,
  job: CarrierJob,
  env: NodeJS.ProcessEnv,
): Promise<void> {
  const child = await startInBackground({
    command: 'carrier',
    endpoint: context.engine.endpoint,
    env,
    outputs: ['pipe', 'ignore'],
    recordFile: await carrierRecordFile(context, neighbours),
    record: (holder, pid) => ({ holder, pid, job: digest(job), ...job }),
    config: () => job,
  });
  const output = asReadable(child.stdout);
  const { value: answer } = (await splitLines(output).next()) as { value?: string };
  output.destroy();
  // Any other line from the carrier is the reason why it could not start.
  if (answer === 'ready') return;
  const fault = `the tunnel's background process did not start: ${answer ?? 'it gave no reason'}`;
  throw new PortsideError(fault, undefined, 'START_FAILED');
}

/**
 * Starts a carrier, unless one runs with exactly these sessions and ports. The session of neighbours must be the
 * last.
 */
export function ensureCarrier(
  context: Context,
  sessions: Session[],
  ports: NamedPort[],
  env: NodeJS.ProcessEnv,
): Promise<void> {
  const neighbours = sessions.at(-1) as Session;
  const job = { startIds: sessions.map(({ origin }) => origin.startId ?? ''), ports };
  return withLock(context, neighbours.id, async () => {
    const running = await (
      await carrierRecordFile(context, neighbours)
    ).readIfAlive(context.engine);
    if (running?.job === digest(job)) return;
    await stopCarrier(context, neighbours);
    await startCarrier(context, neighbours, job, env);
  });
}

/** The sessions of neighbours for which this user has started a carrier on this machine. */
export function sessionsWithCarrier(context: Context, all: Session[]): Promise<Session[]> {
  return filterAsync(
    all.filter(hasLink),
    async (each) => (await carrierRecordFile(context, each)).read()?.startIds !== undefined,
  );
}

/** Starts a session's carrier again if the carrier was killed. Returns whether one was started. */
export async function reviveCarrier(
  context: Context,
  neighbours: Session,
  env: NodeJS.ProcessEnv,
): Promise<boolean> {
  const recordFile = await carrierRecordFile(context, neighbours);
  const readAbandonedJob = async (): Promise<CarrierJob | undefined> => {
    const { holder, startIds, ports } = recordFile.read() ?? {};
    if (!startIds || !ports) return undefined;
    return (await holderState(context.engine, holder)) === 'dead' ? { startIds, ports } : undefined;
  };
  if (!(await readAbandonedJob())) return false;
  return withLock(context, neighbours.id, async () => {
    const job = await readAbandonedJob();
    if (job) await startCarrier(context, neighbours, job, env);
    return job !== undefined;
  });
}
