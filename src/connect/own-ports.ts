import { type Context } from '../docker/context';
import { describePortUser, listenFault } from '../docker/port-occupants';
import { PortsideError } from '../model/errors';
import { formatPort, type Port } from '../model/ports';
import { describeConnection, mayHaveRealPort, type Route, type Session } from '../model/session';
import { withLocalPorts, type Listing } from '../model/snapshot';
import { isSameMachine, type Origin } from '../model/spec';
import { applyLockedStep } from '../reconcile/apply/apply';
import { awaitRelease, withRoomFor } from '../reconcile/apply/make-room';
import type { PortReservation } from './reserved-ports';
import type { Service } from './service';
import { anotherPort, type StandIn } from './stand-in';

/** Returns the listing without the ports of other machines: a remote engine's, and those of its other users. */
export function onThisMachine(listing: Listing, origin: Origin): Listing {
  const sessions = listing.sessions.filter((each) => isSameMachine(each.origin, origin));
  return { ...withLocalPorts(listing, origin), sessions };
}

/** The routes of a connection that keep a process from binding this port on every address, or are about to. */
function routesOnPort({ routes }: Session, port: number): Route[] {
  return routes.flatMap((route) => {
    const isOnPort = route.listen === port || (mayHaveRealPort(route) && route.to === port);
    return route.neighbour && isOnPort ? { ...route, listen: port } : [];
  });
}

/**
 * Makes other connections give up the ports that this one's process needs, without cutting their TCP
 * connections. Returns whether any had such a port.
 */
export async function releasePorts(
  context: Context,
  { sessions }: Listing,
  { ports, forCommand }: PortReservation,
): Promise<boolean> {
  const inTheWay = (session: Session): Route[] =>
    ports.flatMap(({ to }) => routesOnPort(session, to));
  const occupants = sessions.filter((each) => inTheWay(each).length > 0);
  const ids = occupants.map(({ id }) => id);
  await withRoomFor(context, [], ids, applyLockedStep, () => Promise.resolve());
  // The process of a `connect` may have bound its port already.
  for (const session of forCommand ? occupants : []) {
    const [bound] = await awaitRelease(context, inTheWay(session));
    if (!bound) continue;
    const fault = `port ${formatPort(bound.listen, bound.protocol)} is still in use by ${describeConnection(session)}`;
    throw new PortsideError(fault, 'Resume that if it is suspended, or end it.', 'PORT_IN_USE');
  }
  return occupants.length > 0;
}

/** Why a command could not have this port on every address, as an error code. */
export async function commandBindFault(
  listing: Listing,
  { protocol, port }: Port,
  system: NodeJS.Platform,
): Promise<string | undefined> {
  // The other connection will give the port up, and until then no other program can have it on that address.
  const held = listing.sessions.flatMap((session) => routesOnPort(session, port));
  if (held.some((route) => route.protocol === protocol && route.address === '127.0.0.1')) {
    return undefined;
  }
  // Off Linux, binding every address makes the firewall ask.
  const isWhole = system === 'linux' && held.length === 0;
  const isPublished = listing.containers.some(({ published }) =>
    published.some((each) => each.port === port && each.protocol === protocol),
  );
  // Off Linux, the port is tested by calling it, and that call must not reach a container.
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
  isSaved = false,
): Promise<void> {
  for (const { protocol, listen, to: port } of ports) {
    const fault = await commandBindFault(listing, { protocol, port }, process.platform);
    const other = formatPort(anotherPort(port), protocol);
    const mapping = `${Number(listen)}:${other}`;
    const remedy = isSaved
      ? `Give the saved run another, as in \`ports: '${mapping}'\`.`
      : `Give it another, as in \`portside run ${name} ${mapping} -- COMMAND\`.`;
    const what = `your command could not bind port ${formatPort(port, protocol)}`;
    if (fault === 'EACCES') throw new PortsideError(`${what}: that takes root`, remedy);
    if (fault !== 'EADDRINUSE' || freed.some((own) => own.port === port)) continue;
    const occupant = (await describePortUser(engine, listing, port)) ?? 'another program';
    throw new PortsideError(`${what}: it is in use by ${occupant}`, remedy, 'PORT_IN_USE');
  }
}
