// Finds the connections that stopping some sidecars would cut, and who has their sockets.
import type { Engine } from '../docker/client';
import { inspectContainer, listContainers } from '../docker/containers';
import { isLoopback } from '../model/addresses';
import {
  hasOwnNamespace,
  isRunning,
  namespaceOwner,
  type Container,
  type ContainerDetails,
} from '../model/inventory';
import { isSplitter, managedField } from '../model/labels';
import { hasOutlivedOwner } from '../reconcile/plan/health';
import { resetsWhenKilled } from '../relays';
import { readSidecar } from '../state/sidecars';
import { settleAll, unique } from '../util/collections';
import { readConnections, readLastConnections, type TcpConnection } from './connections';

/** One of Portside's containers whose network namespace has connections. */
interface Busy {
  container: ContainerDetails;
  connections: TcpConnection[];
  /**
   * True if the container whose namespace this one shares has stopped, so that Docker has taken the
   * network away.
   */
  isStranded: boolean;
}

export interface Affected {
  /** The containers being stopped whose own processes have connections. */
  relaying: Container[];
  /**
   * The sidecars that keep running, and may have the other halves of the connections of `relaying`.
   */
  partners: Container[];
  /**
   * The far ends that keep running, each with the inodes of the sockets that it may have in a
   * namespace with no network.
   */
  handedOver: [Container, number[]][];
  /** The connections whose peers no packet from a sidecar will reach any more. */
  outOfReach: TcpConnection[];
  /** The ids of the containers that have left a splitter behind, in a namespace with no network. */
  splitterOwners: string[];
  running: Container[];
  /** An image for the helpers. */
  image: string;
}

type Read = typeof readConnections;

async function readOne(engine: Engine, id: string, read: Read): Promise<Busy[]> {
  const connections = await read(engine, id);
  const container = connections.length > 0 ? await inspectContainer(engine, id) : undefined;
  if (!container) return [];
  const owner = namespaceOwner(container);
  const isStranded =
    owner !== undefined && hasOutlivedOwner(container, await inspectContainer(engine, owner));
  return [{ container, connections, isStranded }];
}

async function readBusy(engine: Engine, ids: string[], read: Read): Promise<Busy[]> {
  return (await settleAll(ids.map((id) => readOne(engine, id, read)))).flat();
}

/**
 * Whether the container's own processes have connections that a kill would close cleanly instead of
 * resetting.
 */
function isRelaying({ container, connections }: Busy): boolean {
  const routes = readSidecar(container)?.routes ?? [];
  return connections.some(({ isOwn }) => isOwn) && !resetsWhenKilled(routes);
}

function isOfSameSession(one: Container, other: Container): boolean {
  return managedField(one, 'id') === managedField(other, 'id');
}

function outOfReach({ container, connections, isStranded }: Busy): TcpConnection[] {
  // The kernel would deliver what a relay has left in a closed socket, but the namespace goes first.
  const isLost = ({ inode, unsent }: TcpConnection): boolean =>
    hasOwnNamespace(container) && inode === 0 && unsent > 0;
  return connections.filter(
    (each) => (isStranded || isLost(each)) && !isLoopback(each.remote.address),
  );
}

/**
 * Returns the containers that keep running, and may share connections with one that is being
 * stopped.
 */
function relatedTo(going: Busy, others: Container[]): Container[] {
  const { container, isStranded } = going;
  if (!isStranded && !isRelaying(going)) return [];
  return others.filter((each) => isOfSameSession(each, container));
}

/**
 * Pauses the relays of these sidecars, and returns what stopping them would affect. Returns
 * undefined if no connection needs a reset, which is the usual case.
 */
export async function readAffected(engine: Engine, ids: string[]): Promise<Affected | undefined> {
  const going = (await readBusy(engine, ids, readLastConnections)).filter(
    (each) => each.isStranded || isRelaying(each) || outOfReach(each).length > 0,
  );
  const [first] = going;
  if (!first) return undefined;
  const running = (await listContainers(engine)).filter(
    (each) => isRunning(each) && !ids.includes(each.id),
  );
  const relatedIds = new Set(going.flatMap((each) => relatedTo(each, running)).map(({ id }) => id));
  // A stranded sidecar that keeps running is read now too, since a far end's sockets in its
  // namespace are lost with that namespace.
  const related = await readBusy(engine, [...relatedIds], readConnections);
  const staying = related.filter(isRelaying);
  const lostOwners = going.flatMap(
    (each) => (each.isStranded && namespaceOwner(each.container)) || [],
  );
  const sharesWith = ({ container }: Busy): Busy[] =>
    going.filter((each) => isOfSameSession(each.container, container));
  const foreignInodes = ({ connections, isStranded }: Busy): number[] =>
    connections.flatMap(({ inode, isOwn }) => (isStranded && !isOwn && inode ? inode : []));
  return {
    relaying: going.filter(isRelaying).map(({ container }) => container),
    partners: staying
      .filter((each) => sharesWith(each).some(isRelaying))
      .map(({ container }) => container),
    handedOver: staying
      .map((each): [Container, number[]] => [
        each.container,
        sharesWith(each).flatMap(foreignInodes),
      ])
      .filter(([, inodes]) => inodes.length > 0),
    outOfReach: [...going, ...related.filter(({ isStranded }) => isStranded)].flatMap(outOfReach),
    splitterOwners: unique(lostOwners).filter((id) =>
      running.some((each) => isSplitter(each) && namespaceOwner(each) === id),
    ),
    running,
    image: first.container.imageId,
  };
}
