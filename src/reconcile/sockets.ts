import { setTimeout as sleep } from 'node:timers/promises';
import { probeSockets, readSocketsLocally } from '../docker/sockets';
import type { ContainerDetails } from '../model/inventory';
import { isService, NO_SOCKETS, type Sockets } from '../model/listeners';
import { canProbe, readyImage, type Context } from './context';

/** How long a container that has just started is given to open its ports. */
const START_UP_MS = 1000;
/** One that is younger than this is watched until its ports have stayed the same for a moment. */
const YOUNG_MS = 15_000;
const QUIET_MS = 300;

async function look(context: Context, container: ContainerDetails): Promise<Sockets> {
  const sockets = await readSocketsLocally(container);
  if (sockets || !(await canProbe(context))) return sockets ?? NO_SOCKETS;
  return probeSockets(context.engine, container.id, await readyImage(context));
}

/** `awaited` is the ports that a container which has just started is given time to open. */
export async function readSockets(
  context: Context,
  container: ContainerDetails,
  awaited: number[] | 'all' = [],
): Promise<Sockets> {
  let [seen, since] = ['', 0];
  for (const began = Date.now(); ;) {
    const lookedAt = Date.now();
    const sockets = await look(context, container);
    const ports = sockets.listeners.filter(isService).map(({ port }) => port);
    // The engine's clock may be ahead of ours.
    const age = Date.now() - Math.min(container.startedAt, began);
    if (ports.join() !== seen) [seen, since] = [ports.join(), Date.now()];
    const isDone =
      awaited === 'all' && ports.length > 0
        ? lookedAt - since >= QUIET_MS || age > YOUNG_MS
        : age > START_UP_MS || (awaited !== 'all' && awaited.every((port) => ports.includes(port)));
    if (isDone) return sockets;
    await sleep(20, undefined, { signal: context.signal });
  }
}
