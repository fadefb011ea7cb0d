import { readFile } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import type { ContainerDetails } from '../model/inventory';
import {
  isService,
  NO_SOCKETS,
  parseSockets,
  SOCKET_TABLES,
  type Sockets,
} from '../model/listeners';
import { inspectContainer } from './containers';
import type { Context } from './context';
import { runHelper } from './helpers';
import { canProbe } from './images';
import { readSystemFile } from '../machine/processes';

export function readOptional(path: string): Promise<string | undefined> {
  return readFile(path, 'utf8').catch(() => undefined);
}

export async function readProcSockets(pid: number | 'self'): Promise<Sockets | undefined> {
  const texts = await Promise.all(
    SOCKET_TABLES.map((table) => readOptional(`/proc/${pid}/net/${table}`)),
  );
  if (texts[0] === undefined) return undefined;
  return parseSockets(
    Object.fromEntries(SOCKET_TABLES.map((table, index) => [table, texts[index]])),
  );
}

/** Reads the sockets from /proc, if the container's cgroup shows that it runs on this machine. */
async function readSocketsLocally({ id, pid }: ContainerDetails): Promise<Sockets | undefined> {
  const cgroups = await readOptional(`/proc/${pid}/cgroup`);
  return cgroups?.includes(id) ? readProcSockets(pid) : undefined;
}

/**
 * Returns a text that changes when the containers' number of TCP or UDP sockets does. Returns
 * undefined unless they all run on this machine.
 */
export function readSocketCounts(containers: ContainerDetails[]): string | undefined {
  const isLocal = ({ id, pid }: ContainerDetails): boolean =>
    readSystemFile(`/proc/${pid}/cgroup`).includes(id);
  if (containers.length === 0 || !containers.every(isLocal)) return undefined;
  const texts = containers.flatMap(({ pid }) =>
    ['sockstat', 'sockstat6'].map((file) => readSystemFile(`/proc/${pid}/net/${file}`)),
  );
  return texts
    .join('\n')
    .match(/^(?:TCP|UDP)6?: inuse \d+/gm)
    ?.join();
}

/**
 * Reads a container's sockets through a helper in its network namespace. The helper connects to
 * nothing.
 */
async function probeSockets(context: Context, id: string): Promise<Sockets> {
  const stdout = await runHelper(context, {
    place: { type: 'container', id },
    script: 'for table; do echo "= $table"; cat "/proc/net/$table"; done; [ -e /proc/net/tcp ]',
    args: [...SOCKET_TABLES],
  });
  const tables = Object.fromEntries(
    [...stdout.matchAll(/^= (\w+)\n([^=]*)/gm)].map(([, table = '', text]) => [table, text]),
  );
  return parseSockets(tables);
}

/** How long a container that has just started is given to open its ports. */
const START_UP_MS = 1000;
/**
 * When all ports are awaited, a container younger than this is watched until its ports have stayed
 * the same for `QUIET_MS`.
 */
const YOUNG_MS = 15_000;
const QUIET_MS = 300;

/** Returns the sockets of a container on this machine that is past its start, which takes no helper and no wait. */
export async function glanceAtSockets(container: ContainerDetails): Promise<Sockets | undefined> {
  return Date.now() - container.startedAt > YOUNG_MS ? readSocketsLocally(container) : undefined;
}

async function look(context: Context, container: ContainerDetails): Promise<Sockets> {
  const sockets = await readSocketsLocally(container);
  if (sockets || !(await canProbe(context))) return sockets ?? NO_SOCKETS;
  try {
    return await probeSockets(context, container.id);
  } catch (error) {
    // The container may have stopped since it was inspected, as when another command has just
    // aliased it.
    const now = await inspectContainer(context.engine, container.id);
    if (now?.pid === container.pid) throw error;
    return NO_SOCKETS;
  }
}

/**
 * Returns a container's sockets. A container that has just started is given time to open the
 * `awaited` ports.
 */
export async function readSockets(
  context: Context,
  container: ContainerDetails,
  awaited: number[] | 'all' = [],
): Promise<Sockets> {
  let seen = '';
  let since = 0;
  for (const began = Date.now(); ;) {
    const lookedAt = Date.now();
    const sockets = await look(context, container);
    const ports = sockets.listeners.filter(isService).map(({ port }) => port);
    // The engine's clock may be ahead of ours.
    const age = Date.now() - Math.min(container.startedAt, began);
    if (ports.join() !== seen) {
      seen = ports.join();
      since = Date.now();
    }
    const isDone =
      awaited === 'all' && ports.length > 0
        ? lookedAt - since >= QUIET_MS || age > YOUNG_MS
        : age > START_UP_MS || (awaited !== 'all' && awaited.every((port) => ports.includes(port)));
    if (isDone) return sockets;
    // Each look makes the kernel walk all sockets of the machine, and a late port shows in the next one anyway.
    const isSettling = awaited === 'all' && ports.length > 0;
    const pauseMs = isSettling ? Math.max(since + QUIET_MS - Date.now(), 1) : 20;
    await sleep(pauseMs, undefined, { signal: context.signal });
  }
}
