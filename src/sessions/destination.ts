import { isHostName } from '../model/addresses';
import { listSwarmServices } from '../engine/networks';
import { readPlatform } from '../engine/platform';
import { NotUpError, PortsideError } from '../model/errors';
import type { Sockets } from '../model/listeners';
import { unknownTarget, type Match } from '../model/lookup';
import type { Session } from '../model/session';
import { requestedPorts, type Declaration, type SessionSpec } from '../model/spec';
import { parseDestination, parseTarget, type Target } from '../model/targets';
import { quote, some } from '../model/text';
import type { AddressEnd, End } from '../sidecar/facts';
import type { Context } from './context';
import type { World } from './observe';
import { matchTarget, readSockets, requireNetwork, runningReplicas } from './targets';

/** Where the spec sends its traffic, as the user wrote it. */
function writtenDestination({ kind, target, to }: SessionSpec): string | undefined {
  return kind === 'expose' ? target : to;
}

async function containerEnd(
  context: Context,
  spec: SessionSpec,
  match: Match,
  isNew: boolean,
): Promise<End> {
  const replicas = await runningReplicas(context, match);
  const wanted = requestedPorts(spec);
  const isComplete = ({ listeners }: Sockets): boolean =>
    wanted
      ? wanted.every(({ to }) => listeners.some(({ port }) => port === to))
      : listeners.length > 0;
  const sockets = await readSockets(context, replicas[0], {
    image: spec.image,
    ...(isNew && { isComplete }),
  });
  return { type: 'containers', reference: match.reference, replicas, sockets };
}

/** `tasks.NAME` lists the tasks themselves, in either endpoint mode and without IPVS. */
function swarmEnd(name: string, network: string): AddressEnd {
  return { type: 'address', host: `tasks.${name}.`, network, reference: `swarm/${name}` };
}

async function findInSwarm(
  context: Context,
  spec: SessionSpec,
  world: World,
  target: Target,
): Promise<End | undefined> {
  const stack = target.type === 'service' ? target.project : undefined;
  const name = stack ? `${stack}_${target.name}` : target.name;
  const services =
    target.type === 'container' ? [] : ((await listSwarmServices(context.engine)) ?? []);
  const exact = services.filter((service) => service.name === name);
  const matches =
    exact.length > 0
      ? exact
      : services.filter((service) => service.name === `${service.stack ?? ''}_${name}`);
  if (matches.length > 1) {
    throw new PortsideError(
      `${quote(name)} is ambiguous`,
      `Name one of ${some(matches.map((service) => service.name))}.`,
    );
  }
  const [service] = matches;
  if (service) {
    const joinable = world.networks.find(
      (network) => network.joinable && service.networks.includes(network.name),
    );
    const network =
      spec.network && service.networks.includes(spec.network) ? spec.network : joinable?.name;
    if (!network)
      throw new PortsideError(
        `the service ${service.name} is on no attachable network`,
        'Give its overlay network `attachable: true`.',
      );
    if (service.runningTasks === 0) throw new NotUpError(`${service.name} has no running task`);
    return swarmEnd(service.name, network);
  }
  // A worker sees neither services nor other nodes' containers, nor an overlay that it is not on.
  const network = world.networks.find((candidate) => candidate.name === spec.network);
  const mayBeOverlay = network
    ? network.driver === 'overlay'
    : (await readPlatform(context.engine)).inSwarm;
  if (!spec.network || !mayBeOverlay || !isHostName(name)) return undefined;
  context.progress.note(
    `${name} is not on this node. It is looked up on the network ${spec.network}.`,
  );
  return target.type === 'service'
    ? swarmEnd(name, spec.network)
    : { type: 'address', host: `${name}.`, network: spec.network };
}

/** Where a session's traffic ends up. */
export async function findEnd(
  context: Context,
  { spec, set, source }: Declaration,
  world: World,
  current?: Session,
): Promise<End> {
  const text = writtenDestination(spec);
  if (!text) return { type: 'sink' };
  const destination = spec.kind === 'expose' ? parseTarget(text) : parseDestination(text);
  if (destination.type === 'host') return destination;

  const earlier =
    current && writtenDestination(current.spec) === text && current.links.length > 0
      ? current
      : undefined;
  const pinned = earlier?.destination?.startsWith('swarm/') ? null : earlier?.destination;
  const isNew = !earlier;
  if (destination.type === 'address') {
    // A bare name may be a container's, which only Docker can resolve. A label may not enter one.
    const isBare = source !== 'label' && /^[\w-]+$/.test(destination.host) && (!earlier || pinned);
    const match = isBare
      ? matchTarget(world, { type: 'any', name: destination.host }, set, pinned)
      : undefined;
    if (match) return containerEnd(context, spec, match, isNew);
    const network =
      spec.kind === 'forward' && spec.network
        ? requireNetwork(world, spec.network).name
        : undefined;
    return { ...destination, network };
  }

  const match = matchTarget(world, destination, set, pinned);
  if (match) {
    const network =
      spec.kind !== 'alias' && spec.network ? requireNetwork(world, spec.network) : undefined;
    if (network && match.containers[0] && !(network.name in match.containers[0].networks)) {
      throw new PortsideError(
        `${destination.name} is not on the network ${network.name}`,
        'Leave the network to Portside.',
      );
    }
    return containerEnd(context, spec, match, isNew);
  }
  const inSwarm = await findInSwarm(context, spec, world, destination);
  if (inSwarm) return inSwarm;
  throw unknownTarget(world.containers, destination);
}
