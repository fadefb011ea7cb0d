// A connection that Portside cuts must end in a reset. A clean close would pass a part of a stream off as
// the whole, and with neither, the peer would wait for ever.
import type { Engine } from '../docker/client';
import { inspectContainer, listContainers, stopContainer } from '../docker/containers';
import type { Context } from '../docker/context';
import { isLoopback } from '../model/addresses';
import { messageOf } from '../model/errors';
import {
  containersByAddress,
  hasNamespace,
  hasOwnNamespace,
  isRunning,
  namespaceOwner,
  type Container,
  type ContainerDetails,
} from '../model/inventory';
import { MANAGED, managedField } from '../model/labels';
import { PRIVATE_PORTS } from '../model/ports';
import { hasOutlivedOwner } from '../reconcile/plan/health';
import { isFarEnd } from '../sidecar/layout';
import { groupBy, settleAll, unique } from '../util/collections';
import { readConnections, type TcpConnection } from './connections';
import { resetAtPeer, resetNow, resetOnExit, type Close } from './programs';

/** A running sidecar whose network namespace has connections. */
interface BusySidecar {
  container: ContainerDetails;
  connections: TcpConnection[];
  /** The container whose namespace it shares has stopped, and Docker has taken the network away. */
  isStranded: boolean;
}

async function readBusy(engine: Engine, id: string): Promise<BusySidecar[]> {
  const connections = await readConnections(engine, id);
  const container = connections.length > 0 ? await inspectContainer(engine, id) : undefined;
  if (!container) return [];
  const owner = namespaceOwner(container);
  const isStranded =
    owner !== undefined && hasOutlivedOwner(container, await inspectContainer(engine, owner));
  return [{ container, connections, isStranded }];
}

function isSibling(one: Container, other: Container): boolean {
  return one.id !== other.id && managedField(one, 'id') === managedField(other, 'id');
}

/**
 * The sidecars of the same sessions that have lost their network. They must be read before a far end goes,
 * because its sockets in their namespaces go with it.
 */
async function readStrandedSiblings(
  engine: Engine,
  busy: BusySidecar[],
  ids: string[],
): Promise<BusySidecar[]> {
  if (busy.length === 0) return [];
  const guests = (await listContainers(engine, `${MANAGED}id`)).filter(
    (each) =>
      isRunning(each) &&
      namespaceOwner(each) &&
      !ids.includes(each.id) &&
      busy.some(({ container }) => isSibling(each, container)),
  );
  const read = await settleAll(guests.map(({ id }) => readBusy(engine, id)));
  return read.flat().filter(({ isStranded }) => isStranded);
}

/** The connections whose peers no packet from this sidecar will reach, once it has stopped. */
function outOfReach({ container, connections, isStranded }: BusySidecar): TcpConnection[] {
  // The kernel would deliver what a relay has left in a closed socket, but the namespace goes first.
  const isLost = ({ inode, unsent }: TcpConnection): boolean =>
    hasOwnNamespace(container) && inode === 0 && unsent > 0;
  return connections.filter(
    (each) => (isStranded || isLost(each)) && !isLoopback(each.remote.address),
  );
}

/** How its peer may know a connection. A caller that was diverted does not know the relay's port. */
function asPeerSeesIt({ local, remote }: TcpConnection): string[] {
  const ports = local.port >= PRIVATE_PORTS.first ? [local.port, 0] : [local.port];
  return ports.map((port) => [remote.address, remote.port, local.address, port].join());
}

class Resets {
  private readonly helpers: Close[] = [];

  constructor(private readonly context: Context) {}

  /** A failure must not keep a session from stopping, so it is only reported. */
  private async attempt(container: Container, helper: Promise<Close>): Promise<void> {
    const { engine, progress } = this.context;
    try {
      this.helpers.push(await helper);
    } catch (error) {
      const now = await inspectContainer(engine, container.id);
      if (!now || !hasNamespace(now)) return;
      progress.note(
        `Could not reset the open connections of ${container.name}: ${messageOf(error)}`,
      );
    }
  }

  async prepare({ container, connections }: BusySidecar): Promise<void> {
    if (!connections.some(({ isOwn }) => isOwn)) return;
    await this.attempt(container, resetOnExit(this.context.engine, container));
  }

  /** A near end hands its sockets over, so a far end that stays may have connections in the lost namespace. */
  async resetHandedOver(sidecar: BusySidecar, staying: Container[]): Promise<void> {
    const inodes = sidecar.connections.flatMap(({ inode, isOwn }) => (isOwn ? [] : inode || []));
    if (!sidecar.isStranded || inodes.length === 0) return;
    const farEnds = staying.filter(
      (each) =>
        isSibling(each, sidecar.container) && isFarEnd({ role: managedField(each, 'role') ?? '' }),
    );
    await settleAll(
      farEnds.map((each) => this.attempt(each, resetNow(this.context.engine, each, inodes))),
    );
  }

  async resetAtPeers(lost: TcpConnection[], image: string, staying: Container[]): Promise<void> {
    const owners = containersByAddress(staying);
    const byPeer = groupBy(lost, ({ remote }) => owners.get(remote.address));
    await settleAll(
      [...byPeer].map(async ([peer, same]) => {
        if (!peer) return;
        const connections = unique(same.flatMap(asPeerSeesIt));
        await this.attempt(peer, resetAtPeer(this.context.engine, image, peer, connections));
      }),
    );
  }

  async removeHelpers(): Promise<void> {
    await settleAll(this.helpers.map((close) => close()));
  }
}

/** Stops sidecars that go together, and resets their connections. Some may have ended already, or never started. */
export async function stopSidecars(context: Context, ids: string[]): Promise<void> {
  const { engine } = context;
  const busy = (await settleAll(ids.map((id) => readBusy(engine, id)))).flat();
  const cutOff = [...busy, ...(await readStrandedSiblings(engine, busy, ids))].filter(
    (each) => each.isStranded || outOfReach(each).length > 0,
  );
  const resets = new Resets(context);
  try {
    await settleAll(busy.map((each) => resets.prepare(each)));
    await settleAll(ids.map((id) => stopContainer(engine, id, 0)));
    const [first] = cutOff;
    if (!first) return;
    const staying = (await listContainers(engine)).filter(isRunning);
    await settleAll([
      ...cutOff.map((each) => resets.resetHandedOver(each, staying)),
      resets.resetAtPeers(cutOff.flatMap(outOfReach), first.container.imageId, staying),
    ]);
  } finally {
    await resets.removeHelpers();
  }
}
