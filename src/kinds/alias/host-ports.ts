import { isLoopback, isWildcard } from '../../model/addresses';
import type { PublishedPort } from '../../model/inventory';
import type { HostPort } from '../../model/ports';
import type { Route, Session } from '../../model/session';
import { digest, uniqueBy } from '../../util/collections';
import type { ResolvedSpec } from '../kind';

/**
 * The service's published ports that lead to these routes. A stopped container no longer shows the
 * ports that Docker chose, so earlier ones are kept.
 */
function publishedPorts(resolved: ResolvedSpec, routes: Route[]): PublishedPort[] {
  const before = resolved.earlier?.takenPorts ?? [];
  const fresh = resolved.target.replicas
    .filter((replica) => !resolved.target.diverted.includes(replica))
    .flatMap(({ published }) => published)
    .filter(
      (port) =>
        !before.some(
          (old) => old.containerPort === port.containerPort && old.protocol === port.protocol,
        ),
    );
  return uniqueBy([...before, ...fresh], (port) => digest(port)).filter((port) =>
    routes.some(
      ({ protocol, listen }) => protocol === port.protocol && listen === port.containerPort,
    ),
  );
}

/** Whether the process on the host needs this very port. */
function isDestination(
  { destination, origin }: ResolvedSpec,
  routes: Route[],
  port: HostPort,
): boolean {
  if (destination.type !== 'host' || origin.remoteMachine) return false;
  const isThere = destination.address
    ? port.address === destination.address
    : isLoopback(port.address);
  const isCalled = routes.some(
    ({ protocol, to }) => protocol === port.protocol && to === port.port,
  );
  return isCalled && (isThere || isWildcard(port.address));
}

export function portsLeftFree(resolved: ResolvedSpec, { routes }: Session): PublishedPort[] {
  return publishedPorts(resolved, routes).filter((port) => isDestination(resolved, routes, port));
}

export function takePorts(resolved: ResolvedSpec, routes: Route[]): PublishedPort[] {
  // Compose still starts a container that was created before the service had a provider, and that
  // container needs its ports.
  if (resolved.source === 'compose') return [];
  // Someone else has stopped the service, and must be able to start it again.
  if (resolved.spec.followsService) return [];
  return publishedPorts(resolved, routes).filter((port) => !isDestination(resolved, routes, port));
}
