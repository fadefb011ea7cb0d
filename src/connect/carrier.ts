// A connection outlasts the command or program that made it, so a process in the background carries its tunnel.
import type { StdioOptions } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { startInBackground } from '../controller/background';
import type { Context } from '../docker/context';
import type { Endpoint } from '../docker/endpoint';
import { describeHolder, holderState } from '../docker/holder';
import { asReadable, splitLines } from '../docker/streams';
import { PortsideError, tryOrUndefined } from '../model/errors';
import type { Session } from '../model/session';
import { makePrivateFolder } from '../state/folders';
import { withLock } from '../state/locks';
import { sessionFolder } from '../state/session-files';
import type { NamedPort } from '../tunnel/session-tunnels';
import { digest } from '../util/collections';

/** What a carrier reads from its standard input. It may hold a client's key. */
export interface CarrierConfig {
  endpoint: Endpoint;
  startIds: string[];
  ports: NamedPort[];
}

/** It is in the folder of the session of neighbours. */
interface CarrierRecord {
  holder: string;
  pid: number;
  /** A digest of its sessions and ports. */
  job: string;
}

const EXIT_PATIENCE_MS = 3000;

async function recordPath(context: Context, neighbours: Session): Promise<string> {
  return join(await sessionFolder(context, neighbours), 'carrier.json');
}

async function findCarrier(
  context: Context,
  neighbours: Session,
): Promise<CarrierRecord | undefined> {
  const path = await recordPath(context, neighbours);
  const record = tryOrUndefined(() => JSON.parse(readFileSync(path, 'utf8')) as CarrierRecord);
  const isAlive = record && (await holderState(context.engine, record.holder)) === 'alive';
  return isAlive ? record : undefined;
}

/** Undefined unless one runs for this session on this machine. */
export async function describeCarrier(
  context: Context,
  neighbours: Session,
): Promise<string | undefined> {
  const record = await findCarrier(context, neighbours);
  return record && describeHolder(record.holder, 'a background process');
}

/** Returns once the carrier's ports are free. */
export async function stopCarrier(context: Context, neighbours: Session): Promise<void> {
  const record = await findCarrier(context, neighbours);
  if (!record) return;
  tryOrUndefined(() => process.kill(record.pid));
  const deadline = Date.now() + EXIT_PATIENCE_MS;
  while ((await findCarrier(context, neighbours)) && Date.now() < deadline) await sleep(10);
}

async function startCarrier(
  context: Context,
  neighbours: Session,
  job: Omit<CarrierConfig, 'endpoint'>,
  env: NodeJS.ProcessEnv,
): Promise<void> {
  const path = await recordPath(context, neighbours);
  makePrivateFolder(await sessionFolder(context, neighbours));
  const { endpoint } = context.engine;
  const stdio: StdioOptions = ['pipe', 'pipe', 'ignore'];
  const { child, holder } = await startInBackground('carrier', endpoint, stdio, env);
  const record: CarrierRecord = { holder, pid: child.pid ?? 0, job: digest(job) };
  writeFileSync(path, JSON.stringify(record), { mode: 0o600 });
  const config: CarrierConfig = { endpoint, ...job };
  child.stdin?.end(JSON.stringify(config));
  const output = asReadable(child.stdout);
  const { value: answer } = (await splitLines(output).next()) as { value?: string };
  output.destroy();
  // Anything else that it prints is why it could not start.
  if (answer === 'ready') return;
  const fault = `the tunnel's background process did not start: ${answer ?? 'it gave no reason'}`;
  throw new PortsideError(fault, undefined, 'START_FAILED');
}

/** Leaves the carrier that runs alone, if it has these very sessions and ports. The last is that of the neighbours. */
export function ensureCarrier(
  context: Context,
  sessions: Session[],
  ports: NamedPort[],
  env: NodeJS.ProcessEnv,
): Promise<void> {
  const neighbours = sessions.at(-1) as Session;
  const job = { startIds: sessions.map(({ origin }) => origin.startId ?? ''), ports };
  return withLock(context, neighbours.id, async () => {
    const running = await findCarrier(context, neighbours);
    if (running?.job === digest(job)) return;
    await stopCarrier(context, neighbours);
    await startCarrier(context, neighbours, job, env);
  });
}
