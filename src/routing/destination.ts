import { kindOf, listensOnHost } from '../kinds';
import type { Destination } from '../kinds/kind';
import { isHostName } from '../model/addresses';
import { NotUpError, PortsideError, UnknownNameError } from '../model/errors';
import { isRunning, type Network } from '../model/inventory';
import {
  hasContainers,
  nearTarget,
  unknownTarget,
  type Match,
  type TargetName,
} from '../model/names';
import { shortName } from '../model/references';
import type { Session } from '../model/session';
import {
  networksNamed,
  requireNetwork,
  runningReplicas,
  socketsOf,
  type Snapshot,
} from '../model/snapshot';
import type { Spec } from '../model/spec';
import { quote, formatList } from '../util/text';
import { type Matches } from './matches';
import { findStandIn, isDestinationRunning, standInOf } from './stand-ins';

/**
 * Returns a Swarm service as a destination. The name `tasks.NAME` gives the tasks themselves, in either endpoint
 * mode and without IPVS.
 */
function swarmTasks(name: string, network: string): Destination {
  return { type: 'address', host: `tasks.${name}.`, network, reference: `swarm/${name}` };
}

function findInSwarm(spec: Spec, target: TargetName, snapshot: Snapshot): Destination | undefined {
  const stack = target.type === 'service' ? target.project : undefined;
  const name = stack ? `${stack}_${target.name}` : target.name;
  const services = target.type === 'container' ? [] : (snapshot.swarmServices ?? []);
  const exact = services.filter((service) => service.name === name);
  const matches =
    exact.length > 0
      ? exact
      : services.filter((each) => each.name === `${each.stack ?? ''}_${name}`);
  if (matches.length > 1) {
    const hint = `Name one of ${formatList(matches.map((service) => service.name))}.`;
    throw new PortsideError(`${quote(name)} is ambiguous`, hint, 'AMBIGUOUS');
  }
  const [service] = matches;
  if (service) {
    const joinable = networksNamed(snapshot, service.networks).find((each) => each.joinable);
    const network = service.networks.find((each) => each === spec.network) ?? joinable?.name;
    const hint = 'Give its overlay network `attachable: true`.';
    if (!network) {
      throw new PortsideError(`the service ${service.name} is on no attachable network`, hint);
    }
    if (service.runningTasks === 0) throw new NotUpError(`${service.name} has no running task`);
    return swarmTasks(service.name, network);
  }
  // A worker sees neither services nor other nodes' containers, nor an overlay that it is not on.
  const network = snapshot.networks.find((candidate) => candidate.name === spec.network);
  const mayBeOverlay = network ? network.driver === 'overlay' : snapshot.platform.inSwarm;
  if (!spec.network || !mayBeOverlay || !isHostName(name)) return undefined;
  if (target.type === 'service') return swarmTasks(name, spec.network);
  return { type: 'address', host: `${name}.`, network: spec.network };
}

function atContainers(match: Match, snapshot: Snapshot): Destination {
  const replicas = runningReplicas(snapshot, match);
  return {
    type: 'containers',
    reference: match.reference,
    replicas,
    sockets: socketsOf(snapshot, replicas),
  };
}

function atAddress(
  host: string,
  network: Network | undefined,
  snapshot: Snapshot,
  current?: Session,
): Destination {
  if (network?.isolating) {
    const hint = 'Name the destination as container/NAME or service/NAME.';
    throw new PortsideError(`the network ${network.name} lets no container call another`, hint);
  }
  // Any word may be a host name. But a word that replaces a container and resembles one is more likely a typo.
  const near =
    current?.destination &&
    !network &&
    !host.includes('.') &&
    nearTarget(snapshot.containers, { type: 'any', name: host });
  if (!near) return { type: 'address', host, network: network?.name };
  const hint = `${near} For a host of that name, write ${quote(`${host}.`)}.`;
  throw new UnknownNameError(`there is no container or service named ${quote(host)}`, hint);
}

export function findDestination(matches: Matches, snapshot: Snapshot): Destination {
  const { spec, written, current, destination: match, sameDestination } = matches;
  if (!written) return { type: 'log' };
  if (written.type === 'host') {
    if (!written.address || !snapshot.platform.hostGateway) return written;
    const hint = 'Let your process listen on 127.0.0.1, and write `host`.';
    throw new PortsideError(`this engine cannot reach ${written.address} of your machine`, hint);
  }
  const standIn = sameDestination && findStandIn(sameDestination, snapshot);
  if (standIn && !isDestinationRunning(sameDestination, snapshot)) return standIn;
  const isAway = match && kindOf(spec).followsCallers && !match.containers.some(isRunning);
  const firstStandIn = isAway && standInOf(match.reference, snapshot);
  if (firstStandIn) return firstStandIn;
  const isPinned = match && match.reference === sameDestination?.destination;
  // A service that is only declared may be deployed as a stack.
  const isElsewhere = written.type !== 'address' && !isPinned && !hasContainers(match);
  const inSwarm = isElsewhere ? findInSwarm(spec, written, snapshot) : undefined;
  if (inSwarm) return inSwarm;

  const network =
    listensOnHost(spec) && spec.network ? requireNetwork(snapshot, spec.network) : undefined;
  const [first] = match?.containers ?? [];
  const isOffNetwork = network && first && !(network.name in first.networks);
  // With --network, a bare name does not mean a container on another network.
  if (written.type === 'address' && !isPinned && (!match || isOffNetwork)) {
    return atAddress(written.host, network, snapshot, current);
  }
  if (written.type !== 'address' && !match) throw unknownTarget(snapshot.containers, written);
  if (!match || isOffNetwork) {
    const fault = `${shortName(match?.reference ?? '')} is not on the network ${network?.name ?? ''}`;
    throw new PortsideError(fault, 'Leave the network to Portside.');
  }
  return atContainers(match, snapshot);
}
