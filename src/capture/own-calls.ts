import { sharesPorts } from '../intakes';
import { isLoopback } from '../model/addresses';
import type { Container } from '../model/inventory';
import { containersOf } from '../model/names';
import type { Session } from '../model/session';
import type { End, Packet } from './packets';

/**
 * Tells which connections are a container's calls to itself. A hop calls from inside the container too,
 * but for somebody else, so no call to a hop's port counts as one.
 */
export class OwnCalls {
  /** Packets are read a second late, so a port is not forgotten when its session stops. */
  private readonly hopPorts = new Set<number>();
  /**
   * The exposed ports. Their hops call the container's own address, while a health check most likely calls
   * loopback.
   */
  private readonly exposedPorts = new Set<number>();
  private readonly splitPorts = new Set<number>();
  /** The port that callers use, by the port of the relay that it is diverted to. */
  private readonly divertedPorts = new Map<number, number>();

  learn(sessions: Session[], replicas: Container[]): void {
    const isCaptured = (reference: string | null): boolean =>
      containersOf(replicas, reference).length > 0;
    for (const { sidecars, spec, target, destination } of sessions) {
      const routes = sidecars.flatMap((sidecar) => sidecar.routes);
      for (const { protocol, near, far, neighbour, listen, inner, to, asCaller } of routes) {
        const isHop = far === 'container' && isCaptured(neighbour ?? destination);
        if (isHop && protocol === 'tcp') (asCaller ? this.exposedPorts : this.hopPorts).add(to);
        if (!isCaptured(target)) continue;
        if (sharesPorts({ spec })) this.splitPorts.add(listen);
        else if (near === 'inside') this.divertedPorts.set(inner, listen);
      }
    }
  }

  /**
   * Returns the packet with the destination that it was sent to. tcpdump sees a packet for an exposed port
   * only after a redirect has diverted it to a relay on loopback, but sees the answer with the original
   * address.
   */
  asSent(packet: Packet): Packet {
    const { from, to } = packet;
    if (isLoopback(from.address) || !isLoopback(to.address)) return packet;
    // A splitter chooses its own ports, so the answers of a second split port go unpaired, and are counted.
    const [split] = [...this.splitPorts].filter((port) => this.exposedPorts.has(port));
    const port = this.divertedPorts.get(to.port) ?? split;
    return port ? { ...packet, to: { address: from.address, port }, wasDiverted: true } : packet;
  }

  includes({ from, to, wasDiverted }: Packet): boolean {
    if (wasDiverted) return false;
    const isOnLoopback = isLoopback(from.address);
    const isHop = (port: number): boolean =>
      this.hopPorts.has(port) || (this.exposedPorts.has(port) && !isOnLoopback);
    // The splitter repeats each request from inside, and it would show twice.
    const isForOthers = ({ port }: End): boolean => isHop(port) && !this.splitPorts.has(port);
    const isWithin = from.address === to.address || isOnLoopback;
    return isWithin && !isForOthers(from) && !isForOthers(to);
  }
}
