import { setTimeout as sleep } from 'node:timers/promises';
import { inspectAll } from '../engine/containers';
import { probeSockets, readSocketsLocally } from '../engine/sockets';
import { NotUpError, PortsideError, UnknownNameError } from '../model/errors';
import { hasDns, isRunning, type ContainerDetails, type Network } from '../model/inventory';
import { isService, type Sockets } from '../model/listeners';
import { containersOf, findTarget, shortName, type Match, type Search } from '../model/lookup';
import type { Target } from '../model/targets';
import { quote, suggestion } from '../model/text';
import { canProbe, readyImage, type Context } from './context';
import type { World } from './observe';

export const NO_SOCKETS: Sockets = { listeners: [], hasIpv6Loopback: false };

/** How long a container that has just started is given to open its ports. */
const START_UP_MS = 1000;
/** One that is younger than this is watched until its ports have stayed the same for a moment. */
const YOUNG_MS = 15_000;
const QUIET_MS = 300;

/** A session stays with the container or service that it first found. */
export function matchTarget(
  world: World,
  target: Target,
  search: Search,
  pinned?: string | null,
): Match | undefined {
  if (pinned) return { reference: pinned, containers: containersOf(world.containers, pinned) };
  return findTarget(world.containers, target, search);
}

export function requireNetwork({ networks }: World, name: string): Network {
  const network = networks.find((candidate) => candidate.name === name);
  if (!network) {
    const near = suggestion(
      name,
      networks.map((other) => other.name),
    );
    throw new UnknownNameError(
      `there is no network named ${quote(name)}`,
      near,
      'List them with `docker network ls`.',
    );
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
