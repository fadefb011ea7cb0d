import { isLoopback } from '../model/addresses';
import { hasFilter } from '../model/filter';
import type { Container } from '../model/inventory';
import { containersOf } from '../model/names';
import type { Session } from '../model/session';
import type { End } from './packets';

/**
 * Tells which connections are a container's calls to itself. A hop calls from inside the container too,
 * but for somebody else, so no call to a hop's port counts as one.
 */
export class OwnCalls {
  /** Packets are read a second late, so a port is not forgotten when its session stops. */
  private readonly hopPorts = new Set<number>();
  private readonly filteredPorts = new Set<number>();

  learn(sessions: Session[], replicas: Container[]): void {
    const isCaptured = (reference: string | null): boolean =>
      containersOf(replicas, reference).length > 0;
    for (const { routes, spec, target, destination } of sessions) {
      for (const { protocol, far, neighbour, listen, to } of routes) {
        const isHop = far === 'container' && isCaptured(neighbour ?? destination);
        if (isHop && protocol === 'tcp') this.hopPorts.add(to);
        if (hasFilter(spec) && isCaptured(target)) this.filteredPorts.add(listen);
      }
    }
  }

  includes(from: End, to: End): boolean {
    const isWithin = from.address === to.address || isLoopback(from.address);
    // The splitter repeats each request from inside, and it would show twice.
    const isForOthers = ({ port }: End): boolean =>
      this.hopPorts.has(port) && !this.filteredPorts.has(port);
    return isWithin && !isForOthers(from) && !isForOthers(to);
  }
}
