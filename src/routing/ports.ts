import { listensOnHost } from '../kinds';
import type { ResolvedSpec } from '../kinds/kind';
import { yieldsTo } from '../kinds/neighbours/exposed';
import { PortsideError, TakenError } from '../model/errors';
import { isActive, type Container } from '../model/inventory';
import { PortIndex } from '../model/port-index';
import {
  bindAddress,
  firstFree,
  formatHostPort,
  FREE_PORTS,
  PRIVATE_PORTS,
  type HostPort,
  type PortRequest,
} from '../model/ports';
import { shortName } from '../model/references';
import {
  describeConnection,
  fullName,
  hostPortsOf,
  type Route,
  type Session,
} from '../model/session';
import type { PortOccupant } from '../model/snapshot';
import { sessionId, type Declaration } from '../model/spec';
import { groupBy } from '../util/collections';
import { SessionIndex } from './session-index';

/** The users' containers that will go on running beside this session. */
export function remainingContainers({ snapshot, target }: ResolvedSpec): Container[] {
  const replaced = target.stopping.map(({ id }) => id);
  return snapshot.containers.filter(
    (container) => isActive(container) && !replaced.includes(container.id),
  );
}

type OccupantOf = (port: HostPort) => PortOccupant | undefined;

/**
 * Returns the id of the remote user's machine that has a session's ports, or undefined for the engine's host.
 * Only a session of neighbours can listen on another machine.
 */
function machineOfPorts({ spec, origin }: Declaration): string | undefined {
  return spec.neighbours && origin.remoteMachine;
}

/** A session's host port, with its route unless the session has taken the port over from a container. */
interface Holding {
  session: Session;
  route?: Route;
}

const holdings = new SessionIndex(
  () => new PortIndex<Holding>(),
  (index, session) => {
    const routes = listensOnHost(session.spec) ? session.routes : [];
    for (const route of routes) {
      for (const port of hostPortsOf(route)) index.add(port, { session, route });
    }
    for (const port of session.takenPorts) index.add(port, { session });
  },
);

function asOccupant(session: Session): PortOccupant {
  const { id: sessionId, name, spec } = session;
  if (spec.neighbours) return { name: describeConnection(session), sessionId, remedy: 'End that' };
  const remedy = `Stop it with \`portside stop ${fullName(session)}\``;
  const [, project] = /^service\/([^/]+)/.exec(session.destination ?? session.target ?? '') ?? [];
  const owner = project ? ` of the project ${project}` : '';
  return { name: `session ${name} (${sessionId})${owner}`, sessionId, remedy };
}

/** Returns a function that finds what uses a host port, apart from this session and the containers that it stops. */
export function portOccupants(resolved: ResolvedSpec): OccupantOf {
  const machine = machineOfPorts(resolved);
  const { spec, kind, target, destination, snapshot, others } = resolved;
  const asked = {
    spec,
    target: target.reference,
    destination: destination.type === 'containers' ? destination.reference : null,
  };
  const bySessions = holdings.of(resolved);
  const isRival = ({ session, route }: Holding): boolean =>
    others.includes(session) &&
    machineOfPorts(session) === machine &&
    !kind.sharedPort?.isSharedWith(spec, session.spec) &&
    !(route && yieldsTo(asked, route, snapshot.containers));
  const byContainers = new PortIndex<PortOccupant>();
  for (const { name, published } of machine ? [] : remainingContainers(resolved)) {
    for (const port of published) byContainers.add(port, { name: `container ${name}` });
  }
  return (wanted) => {
    const rival = bySessions.clashingWith(wanted).find(isRival);
    if (rival) return asOccupant(rival.session);
    return byContainers.clashingWith(wanted)[0] ?? snapshot.busyPorts.get(wanted.port);
  };
}

export function requireFree(port: HostPort, occupantOf: OccupantOf, alternative: string): void {
  const occupant = occupantOf(port);
  if (!occupant) return;
  const fault = `${formatHostPort(port)} ${occupant.isBarred ? 'cannot be opened:' : 'is in use by'} ${occupant.name}`;
  const hint = `${occupant.remedy ?? 'Free it'}, or ${alternative}.`;
  throw new TakenError(fault, hint, 'PORT_IN_USE', occupant.sessionId);
}

/**
 * Returns where a session starts its search for a free port. Sessions start in different places, and so seldom
 * collide.
 */
function seedOf(resolved: ResolvedSpec): number {
  return parseInt(sessionId(resolved), 16);
}

function firstShared(candidates: number[], occupantOf: OccupantOf): number {
  const at = (port: number): HostPort => ({ protocol: 'tcp', address: '127.0.0.1', port });
  const port = candidates.find((each) => !occupantOf(at(each))) ?? candidates.at(-1) ?? 0;
  requireFree(at(port), occupantOf, 'name another with --port');
  return port;
}

/**
 * The host port of each request. Portside picks free ports itself, because one that Docker picks
 * changes at each restart.
 */
export function allocateHostPorts(resolved: ResolvedSpec, requests: PortRequest[]): number[] {
  const { spec, kind, current } = resolved;
  const occupantOf = portOccupants(resolved);
  if (kind.sharedPort) return [firstShared(kind.sharedPort.candidates(resolved), occupantOf)];
  const seed = seedOf(resolved);
  // A port that was chosen once stays.
  const before = current && listensOnHost(current.spec) ? current.routes : [];
  const command = spec.target ? `portside ${spec.kind} ${shortName(spec.target)} ` : '';
  const at = (request: PortRequest, port: number): HostPort => ({
    protocol: request.protocol,
    address: bindAddress(request),
    port,
  });
  const assigned = new Set(
    requests.map(({ protocol, listen }) => JSON.stringify([protocol, listen])),
  );
  const isFree = (request: PortRequest, port: number): boolean =>
    !assigned.has(JSON.stringify([request.protocol, port])) && !occupantOf(at(request, port));
  const earlier = groupBy(before, ({ address, to }) => `${address} ${to}`);
  const twins = new Map<number, number>();

  return requests.map((request) => {
    const { listen, to, protocol } = request;
    if (typeof listen === 'number') {
      const anyPort = resolved.source === 'cli' ? `\`${command}:${to}\`` : `the mapping ':${to}'`;
      requireFree(at(request, listen), occupantOf, `take any free port with ${anyPort}`);
      return listen;
    }
    const range = listen === 'any' ? { first: 1, last: 65535 } : listen;
    const kept = (earlier.get(`${bindAddress(request)} ${to}`) ?? [])
      .filter((route) => route.protocol === protocol)
      .map((route) => route.listen);
    // TCP and UDP get the same number if they can. A discovered port gets its own number if that is
    // free.
    const favourites = [...kept, twins.get(to) ?? 0, Array.isArray(spec.ports) ? 0 : to];
    const port =
      favourites.find((p) => p >= range.first && p <= range.last && isFree(request, p)) ??
      firstFree(listen === 'any' ? FREE_PORTS : listen, listen === 'any' ? seed : 0, (p) =>
        isFree(request, p),
      );
    if (!port) {
      throw new PortsideError(
        `no port from ${range.first} to ${range.last} is free`,
        'Widen the range.',
        'PORT_IN_USE',
      );
    }
    assigned.add(JSON.stringify([protocol, port]));
    twins.set(to, port);
    return port;
  });
}

/** Gives each route the port that its relay binds, which is the route's `listen` port where possible. */
export function withInnerPorts(resolved: ResolvedSpec, routes: Omit<Route, 'inner'>[]): Route[] {
  const { kind, target, earlier } = resolved;
  const used = new Set(target.sockets.listeners.map(({ port }) => port));
  const assigned = new Set<string>();
  return routes.map((route) => {
    const { near, protocol, listen } = route;
    const isFree = (port: number): boolean => !assigned.has(`${near} ${protocol} ${port}`);
    const old = earlier?.routes.find(
      (l) => l.near === near && l.protocol === protocol && l.listen === listen,
    );
    // A published sidecar must not bind port 53, because `localDnsOnly` sends its DNS queries there
    // to be refused.
    const mustMove =
      near === 'inside' || (near !== 'host' && kind.listens === 'host' && listen === 53);
    const favourite = mustMove ? old?.inner : listen;
    const inner =
      favourite && (near === 'host' || isFree(favourite))
        ? favourite
        : (firstFree(PRIVATE_PORTS, seedOf(resolved), (port) => isFree(port) && !used.has(port)) ??
          listen);
    assigned.add(`${near} ${protocol} ${inner}`);
    return { ...route, inner };
  });
}
