// A process that closes a connection and exits counts on the kernel to deliver the rest. With relays in
// between, that holds only if they stay until the peer has taken it.
import { setTimeout as sleep } from 'node:timers/promises';
import type { Engine } from '../docker/client';
import { listContainers } from '../docker/containers';
import type { Context } from '../docker/context';
import { containersByAddress, hasOwnNamespace, isRunning } from '../model/inventory';
import type { Session, Sidecar } from '../model/session';
import { settleAll } from '../util/collections';
import { readConnections, type TcpConnection } from './connections';

const DELIVERY_SECONDS = 10;
/** A connection that stays open with nothing to deliver for this long is another program's. */
const QUIET_MS = 200;
const POLL_MS = 50;

/** Resolves to true if this process has passed all of its buffered data on to the sidecars. */
export type Flush = () => Promise<boolean>;

interface Backlog {
  /** The connections whose containers have yet to take some bytes. */
  waiting: TcpConnection[];
  /** True if a relay has yet to read data from a socket of this machine. */
  hasUnread: boolean;
  hasOpen: boolean;
}

/**
 * Whether a connection is one that the sidecar relays. In a service's or the host's namespace, most
 * connections are not.
 */
function isRelayed({ container, routes }: Sidecar, { isOwn, local }: TcpConnection): boolean {
  const isAccepted = routes.some(
    ({ near, inner, address }) =>
      inner === local.port && (near === 'inside' || address === local.address),
  );
  return isOwn || isAccepted || hasOwnNamespace(container);
}

async function readBacklog(engine: Engine, sidecars: Sidecar[]): Promise<Backlog> {
  const read = async (sidecar: Sidecar): Promise<[Sidecar, TcpConnection][]> => {
    const all = await readConnections(engine, sidecar.container.id);
    return all.filter((each) => isRelayed(sidecar, each)).map((each) => [sidecar, each]);
  };
  const relayed = (await settleAll(sidecars.map(read))).flat();
  const onHost = (wanted: boolean): TcpConnection[] =>
    relayed.flatMap(([{ container }, each]) =>
      (container.networkMode === 'host') === wanted ? each : [],
    );
  return {
    waiting: onHost(false).filter(({ unsent }) => unsent > 0),
    // A FIN that has not been read counts as one byte.
    hasUnread: onHost(true).some(({ unread }) => unread > 1),
    hasOpen: relayed.some(([, each]) => each.isEstablished),
  };
}

async function describePeers(engine: Engine, waiting: TcpConnection[]): Promise<string[]> {
  const owners = containersByAddress(await listContainers(engine));
  return waiting.map(({ remote: { address } }) => owners.get(address)?.name ?? address);
}

/**
 * Waits for a session's sidecars to deliver what this machine has sent, until a time limit or an
 * abort. Returns the peer of each connection that still has undelivered data.
 */
export async function awaitDelivery(
  { engine, signal, progress }: Context,
  session: Session,
  flush: Flush = () => Promise.resolve(true),
): Promise<string[]> {
  const sidecars = [...session.sidecars, ...(session.leaving ?? [])].filter(({ container }) =>
    isRunning(container),
  );
  const deadline = Date.now() + DELIVERY_SECONDS * 1000;
  let quietSince: number | undefined;
  for (;;) {
    const lookedAt = Date.now();
    const isFlushed = await flush();
    const { waiting, hasUnread, hasOpen } = await readBacklog(engine, sidecars);
    const isQuiet = isFlushed && waiting.length === 0 && !hasUnread;
    quietSince = isQuiet ? (quietSince ?? lookedAt) : undefined;
    if (quietSince !== undefined && (!hasOpen || lookedAt - quietSince >= QUIET_MS)) return [];
    if (signal.aborted || Date.now() > deadline) {
      if (waiting.length > 0) return describePeers(engine, waiting);
      return isQuiet ? [] : ['a container'];
    }
    if (!isQuiet) progress.step('Delivering what was sent');
    await sleep(POLL_MS);
  }
}
