import type { ResolvedSpec } from '../kinds/kind';
import type { Route } from '../model/session';
import { firstFree } from './host-ports';

/** Above Linux's ephemeral range, where neither clients nor servers go by themselves. */
const PRIVATE_PORTS = { first: 61000, last: 65535 };

/** Gives each route the port that its relay binds, which is its own where that is possible. */
export function withInnerPorts(
  routes: Omit<Route, 'inner'>[],
  { kind, target }: ResolvedSpec,
  seed: number,
  before: Route[],
): Route[] {
  const used = new Set(target.sockets.listeners.map(({ port }) => port));
  const claimed = new Set<string>();
  return routes.map((route) => {
    const { near, protocol, listen } = route;
    const isFree = (port: number): boolean => !claimed.has(`${near} ${protocol} ${port}`);
    const old = before.find(
      (l) => l.near === near && l.protocol === protocol && l.listen === listen,
    );
    // A published sidecar keeps off port 53, where it sends the names that it must not resolve.
    const mustMove =
      near === 'inside' || (near !== 'host' && kind.listens === 'host' && listen === 53);
    const favourite = mustMove ? old?.inner : listen;
    const inner =
      favourite && (near === 'host' || isFree(favourite))
        ? favourite
        : (firstFree(PRIVATE_PORTS, seed, (port) => isFree(port) && !used.has(port)) ?? listen);
    claimed.add(`${near} ${protocol} ${inner}`);
    return { ...route, inner };
  });
}
