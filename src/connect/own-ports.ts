import { type Context } from '../docker/context';
import { describePortUser, listenFault } from '../docker/port-occupants';
import { PortsideError } from '../model/errors';
import { formatPort, type Port } from '../model/ports';
import type { Session } from '../model/session';
import { withLocalPorts, type Listing } from '../model/snapshot';
import { isSameMachine, type Origin } from '../model/spec';
import { readListing } from '../reconcile/observe/listing';
import { converge } from '../reconcile/operations/start';
import { withLock } from '../state/locks';
import { formatList } from '../util/text';
import type { Service } from './service';
import { anotherPort, type StandIn } from './stand-in';

/** Leaves out the ports of other machines: a remote engine's, and those of its other users. */
export function onThisMachine(listing: Listing, origin: Origin): Listing {
  const sessions = listing.sessions.filter((each) => isSameMachine(each.origin, origin));
  return { ...withLocalPorts(listing, origin), sessions };
}

/** The sessions of neighbours that keep a process from binding one of these ports on every address. */
function sessionsOnPorts({ sessions }: Listing, ports: number[]): Session[] {
  return sessions.filter(
    ({ spec, routes }) => spec.neighbours && routes.some(({ listen }) => ports.includes(listen)),
  );
}

/**
 * Makes other connections release these ports now. Their own loops would do so too, but only after
 * the process has failed to bind.
 */
export async function releasePorts(
  context: Context,
  seen: Listing,
  ports: number[],
): Promise<void> {
  for (const { id } of sessionsOnPorts(seen, ports)) {
    await withLock(context, id, async () => {
      const listing = await readListing(context.engine);
      const current = sessionsOnPorts(listing, ports).find((each) => each.id === id);
      if (!current) return;
      await converge(context, listing, current, current);
      context.progress.note(
        `${current.set ?? ''} let go of port ${formatList(ports.map(String))}, which cut its open connections.`,
      );
    });
  }
}

/** Why a command could not have this port on every address, as an error code. */
export async function commandBindFault(
  listing: Listing,
  { protocol, port }: Port,
  system: NodeJS.Platform,
): Promise<string | undefined> {
  // Another connection will let go. Off Linux, binding every address makes the firewall ask.
  const isWhole = system === 'linux' && sessionsOnPorts(listing, [port]).length === 0;
  const isPublished = listing.containers.some(({ published }) =>
    published.some((each) => each.port === port && each.protocol === protocol),
  );
  // The test there is a call, which must not reach a container.
  if (system !== 'linux' && isPublished) return 'EADDRINUSE';
  const address = isWhole ? '0.0.0.0' : '127.0.0.1';
  const fault = await listenFault({ protocol, address, port }, system);
  // macOS keeps a low port for root on one address, but not on every address.
  return system === 'darwin' && fault === 'EACCES' ? undefined : fault;
}

/**
 * Refuses ports that the command could not bind. If another program has one, it would get the
 * service's callers.
 */
export async function refuseUnbindable(
  { engine }: Context,
  listing: Listing,
  { name }: Service,
  { ports, freed }: StandIn,
): Promise<void> {
  for (const { protocol, listen, to: port } of ports) {
    const fault = await commandBindFault(listing, { protocol, port }, process.platform);
    const other = formatPort(anotherPort(port), protocol);
    const remedy = `Give it another, as in \`portside run ${name} ${Number(listen)}:${other} -- COMMAND\`.`;
    const what = `your command could not bind port ${formatPort(port, protocol)}`;
    if (fault === 'EACCES') throw new PortsideError(`${what}: that takes root`, remedy);
    if (fault !== 'EADDRINUSE' || freed.some((own) => own.port === port)) continue;
    const occupant = (await describePortUser(engine, listing, port)) ?? 'another program';
    throw new PortsideError(`${what}: it is in use by ${occupant}`, remedy, 'PORT_IN_USE');
  }
}
