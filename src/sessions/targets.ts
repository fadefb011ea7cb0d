import { setTimeout as sleep } from 'node:timers/promises';
import { inspectContainer } from '../engine/containers';
import { probeSockets, readSocketsLocally } from '../engine/sockets';
import { NotUpError } from '../model/errors';
import { isRunning, type Container, type ContainerDetails } from '../model/inventory';
import type { Sockets } from '../model/listeners';
import { shortName, type Match } from '../model/lookup';
import { readyImage, type Context } from './context';

export const NO_SOCKETS: Sockets = { listeners: [], hasIpv6Loopback: false };

/** How long a container that has just started is given to open its ports. */
const START_UP_MS = 1000;

export async function inspectAll(
  { engine }: Context,
  containers: Container[],
): Promise<ContainerDetails[]> {
  const details = await Promise.all(containers.map(({ id }) => inspectContainer(engine, id)));
  return details.filter((container) => container !== undefined);
}

export async function runningReplicas(
  context: Context,
  match: Match,
): Promise<[ContainerDetails, ...ContainerDetails[]]> {
  const [first, ...others] = (await inspectAll(context, match.containers)).filter(isRunning);
  if (first) return [first, ...others];
  const name = shortName(match.reference);
  const [container] = match.containers;
  if (!container) throw new NotUpError(`${name} does not exist`);
  if (container.state === 'paused') {
    throw new NotUpError(
      `${name} is paused`,
      `Resume it with \`docker unpause ${container.name}\`.`,
    );
  }
  throw new NotUpError(
    `${name} is not running`,
    `Start it with \`docker start ${container.name}\`.`,
  );
}

export interface SocketQuery {
  image?: string;
  /** Whether the answer shows what the caller hopes for. If not, a young container gets a moment. */
  isComplete?: (sockets: Sockets) => boolean;
}

export async function readSockets(
  context: Context,
  container: ContainerDetails,
  query: SocketQuery = {},
): Promise<Sockets> {
  for (;;) {
    const sockets = await readSocketsLocally(container);
    if (!sockets)
      return probeSockets(context.engine, container.id, await readyImage(context, query.image));
    if (Date.now() - container.startedAt > START_UP_MS || (query.isComplete?.(sockets) ?? true))
      return sockets;
    await sleep(20, undefined, { signal: context.signal });
  }
}
