import type { ResolvedSpec } from '../kinds/kind';
import { familyOf, isLoopback } from '../model/addresses';
import { portsClash, type HostPort, type PortRequest } from '../model/ports';
import { hostPortOf, routeKey, type Route } from '../model/session';
import { networksNamed } from '../model/snapshot';
import { takesIpv6Clients } from '../relays';
import { MAX_PUBLISHED_PORTS } from './paths';
import { portOccupants } from './ports';

/**
 * Many clients try ::1 first for `localhost`, so a port with no address opens there too, if it can.
 * A route that runs stays as it is. `requests` are those of the routes, in their order.
 */
export function withBothLoopbacks(
  resolved: ResolvedSpec,
  requests: PortRequest[],
  routes: Route[],
  networks: string[],
): Route[] {
  const { kind, snapshot, destination, current } = resolved;
  const { closedOnIpv6, hostAddresses, platform, askedOnIpv6 = [] } = snapshot;
  const hasIpv6 = platform.remoteHost !== null || hostAddresses.includes('::1');
  if (kind.listens !== 'host' || !hasIpv6 || closedOnIpv6.has(0)) return routes;

  const occupantOf = portOccupants(resolved);
  const before = new Map(current?.routes.map((route) => [routeKey(route), route]));
  const callsHost =
    destination.type === 'host' ||
    (destination.type === 'address' &&
      (isLoopback(destination.host) || destination.host === 'localhost'));
  const called = new Set(callsHost ? routes.map(({ to }) => to) : []);
  const named = [
    ...askedOnIpv6,
    ...routes.flatMap((route) => (familyOf(route.address) === 6 ? hostPortOf(route) : [])),
  ];
  // On a dual-stack network, Docker sends a client of ::1 to the sidecar's IPv6 address.
  const isDual = networksNamed(snapshot, [...networks, 'bridge']).some(({ ipv6 }) => ipv6);

  return routes.map((route, index) => {
    const { protocol, listen, near, relay } = route;
    const twin: HostPort = { protocol, address: '::1', port: listen };
    const old = before.get(routeKey(route));
    const isWanted =
      !(requests[index]?.address ?? requests[index]?.family) &&
      (old ? old.alsoIpv6 : near === 'host' || routes.length <= MAX_PUBLISHED_PORTS);
    const isBarred =
      closedOnIpv6.has(listen) ||
      called.has(listen) ||
      Boolean(occupantOf(twin)) ||
      named.some((port) => portsClash(port, twin)) ||
      (isDual && !takesIpv6Clients(relay));
    return isWanted && !isBarred ? { ...route, alsoIpv6: true } : route;
  });
}
