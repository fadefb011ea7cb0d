import { setTimeout as sleep } from 'node:timers/promises';
import { inspectAll } from '../engine/containers';
import { probeSockets, readSocketsLocally } from '../engine/sockets';
import { NotUpError, PortsideError } from '../model/errors';
import { hasDns, isRunning, type ContainerDetails, type Network } from '../model/inventory';
import type { Sockets } from '../model/listeners';
import { containersOf, findTarget, shortName, type Match } from '../model/lookup';
import type { Target } from '../model/targets';
import { quote, suggestion } from '../model/text';
import { readyImage, type Context } from './context';
import type { World } from './observe';

export const NO_SOCKETS: Sockets = { listeners: [], hasIpv6Loopback: false };

/** How long a container that has just started is given to open its ports. */
const START_UP_MS = 1000;

/** A session stays with the container or service that it first found. */
export function matchTarget(
  world: World,
  target: Target,
  project: string | null,
  pinned?: string | null,
): Match | undefined {
  if (pinned) return { reference: pinned, containers: containersOf(world.containers, pinned) };
  return findTarget(world.containers, target, { project });
}

export function requireNetwork({ networks }: World, name: string): Network {
  const network = networks.find((candidate) => candidate.name === name);
  if (!network) {
    const hint =
      suggestion(
        name,
        networks.map((other) => other.name),
      ) ?? 'List them with `docker network ls`.';
    throw new NotUpError(`there is no network named ${quote(name)}`, hint);
  }
  if (!hasDns(network)) {
    throw new PortsideError(
      `the network ${name} has no DNS for container names`,
      'Use a network made with `docker network create`.',
    );
  }
  if (!network.joinable) {
    throw new PortsideError(
      `the overlay network ${name} is not attachable`,
      'Create it with --attachable.',
    );
  }
  return network;
}

export async function runningReplicas(
  context: Context,
  match: Match,
): Promise<[ContainerDetails, ...ContainerDetails[]]> {
  const [first, ...others] = (await inspectAll(context.engine, match.containers)).filter(isRunning);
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
