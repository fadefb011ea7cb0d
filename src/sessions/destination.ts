import { listSwarmServices } from '../engine/networks';
import { readPlatform } from '../engine/platform';
import { isHostName } from '../model/addresses';
import { NotUpError, PortsideError } from '../model/errors';
import { searchFor, unknownTarget, type Match } from '../model/lookup';
import type { Session } from '../model/session';
import { requestedPorts, type Declaration } from '../model/spec';
import type { SessionSpec } from '../model/spec-schema';
import { parseDestination, parseTarget, type Target } from '../model/targets';
import { quote, some } from '../model/text';
import type { AddressEnd, End } from '../sidecar/facts';
import type { Context } from './context';
import { findHost } from './host-route';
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
  const awaited = requestedPorts(spec)?.map(({ to }) => to) ?? 'all';
  const sockets = await readSockets(context, replicas[0], isNew ? awaited : []);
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
  declaration: Declaration,
  world: World,
  current?: Session,
): Promise<End> {
  const { spec, source } = declaration;
  const text = writtenDestination(spec);
  if (!text) return { type: 'sink' };
  const destination = spec.kind === 'expose' ? parseTarget(text) : parseDestination(text);
  if (destination.type === 'host') return findHost(context, destination);

  const earlier =
    current && writtenDestination(current.spec) === text && current.links.length > 0
      ? current
      : undefined;
  const pinned = earlier?.destination?.startsWith('swarm/') ? null : earlier?.destination;
  const isNew = !earlier;
  const search = searchFor(world.containers, declaration);
  if (destination.type === 'address') {
    // A bare name may be a container's, which only Docker can resolve. A label may not enter one.
    const isBare = source !== 'label' && /^[\w-]+$/.test(destination.host) && (!earlier || pinned);
    const match = isBare
      ? matchTarget(world, { type: 'any', name: destination.host }, search, pinned)
      : undefined;
    const network =
      spec.kind === 'forward' && spec.network ? requireNetwork(world, spec.network) : undefined;
    // With a network given, a container elsewhere that has the name is not the one meant.
    const isMeant =
      pinned ?? !match?.containers.every((c) => network && !(network.name in c.networks));
    if (match && (isMeant || match.containers.length === 0))
      return containerEnd(context, spec, match, isNew);
    if (network?.isolating) {
      throw new PortsideError(
        `the network ${network.name} lets no container call another`,
        'Name the destination as container/NAME or service/NAME.',
      );
    }
    return { ...destination, network: network?.name };
  }

  const match = matchTarget(world, destination, search, pinned);
  // A service that is only declared may be deployed as a stack.
  const inSwarm =
    pinned || match?.containers[0]
      ? undefined
      : await findInSwarm(context, spec, world, destination);
  if (inSwarm) return inSwarm;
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
  throw unknownTarget(world.containers, destination);
}
