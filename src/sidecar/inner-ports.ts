import type { Link } from '../model/session';
import type { Facts } from './facts';
import { firstFree } from './host-ports';

/** Above Linux's ephemeral range, where neither clients nor servers go by themselves. */
const PRIVATE_PORTS = { first: 61000, last: 65535 };

/** Gives each link the port that its relay binds, which is its own where that is possible. */
export function withInnerPorts(
  links: Omit<Link, 'inner'>[],
  facts: Facts,
  seed: number,
  before: Link[],
): Link[] {
  const used = new Set(facts.subject?.sockets.listeners.map(({ port }) => port));
  const claimed = new Set<string>();
  return links.map((link) => {
    const { near, protocol, listen } = link;
    const isFree = (port: number): boolean => !claimed.has(`${near} ${protocol} ${port}`);
    const old = before.find(
      (l) => l.near === near && l.protocol === protocol && l.listen === listen,
    );
    // A published sidecar keeps off port 53, where it sends the names that it must not resolve.
    const mustMove =
      near === 'inside' ||
      (near !== 'host' && facts.aliasAttachments.length === 0 && listen === 53);
    const favourite = mustMove ? old?.inner : listen;
    const inner =
      favourite && (near === 'host' || isFree(favourite))
        ? favourite
        : (firstFree(PRIVATE_PORTS, seed, (port) => isFree(port) && !used.has(port)) ?? listen);
    claimed.add(`${near} ${protocol} ${inner}`);
    return { ...link, inner };
  });
}
