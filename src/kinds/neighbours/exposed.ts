// A user may expose a neighbour's port under its own number. That one listener then serves the connection's
// process too, so neither has to refuse the other.
import type { Container } from '../../model/inventory';
import { containersOf } from '../../model/names';
import { bindAddress, portsClash } from '../../model/ports';
import type { Route, SessionRecord } from '../../model/session';
import { requestedPorts } from '../../model/spec';

type Exposure = Pick<SessionRecord, 'spec' | 'target' | 'destination' | 'hostName'> & {
  routes?: Route[];
};
export type NeighbourPort = Pick<Route, 'neighbour' | 'protocol' | 'address' | 'to'>;

/** Whether a session takes the calls to a neighbour's real port at its address, and passes them on to that very port. */
export function exposes(
  { spec, target, destination, routes, hostName }: Exposure,
  { neighbour, protocol, address, to }: NeighbourPort,
  containers: Container[],
): boolean {
  const changesTraffic = spec.tls ?? spec.to_tls ?? spec.to_proto ?? spec.allow ?? hostName;
  if (spec.neighbours || target || changesTraffic) return false;
  const isOnPort = (routes ?? requestedPorts(spec) ?? []).some(
    (own) =>
      own.listen === to &&
      own.to === to &&
      portsClash(
        { protocol: own.protocol, address: bindAddress(own), port: to },
        { protocol, address, port: to },
      ),
  );
  if (!isOnPort) return false;
  const replicas = containersOf(containers, neighbour ?? null);
  const reached = containersOf(containers, destination);
  return (
    destination === neighbour ||
    (reached.length > 0 && reached.every((each) => replicas.includes(each)))
  );
}

/**
 * Whether one of these connections has given this real port up, and will take it back. Its process has variables
 * that name the port, so no other connection may take the port or rely on it meanwhile.
 */
export function isAwaitedBy(
  sessions: { routes: Route[] }[],
  { protocol, address, to }: Omit<NeighbourPort, 'neighbour'>,
): boolean {
  return sessions.some(({ routes }) =>
    routes.some(
      (route) =>
        route.hasYielded &&
        route.protocol === protocol &&
        route.address === address &&
        route.to === to,
    ),
  );
}

/** Whether a route of a session of neighbours must give its port to this session. */
export function yieldsTo(exposure: Exposure, route: Route, containers: Container[]): boolean {
  return (
    route.neighbour !== undefined &&
    route.listen === route.to &&
    exposes(exposure, route, containers)
  );
}
