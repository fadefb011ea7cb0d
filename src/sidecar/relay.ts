import { PortsideError } from '../model/errors';
import { formatPort, type PortRequest } from '../model/ports';
import type { Link } from '../model/session';
import { listensOnHost } from '../model/spec';
import { kernelObstacle } from '../model/spec-check';
import { choosePath, nearNetworks, type Path, type Routing } from './route';

/** Why the kernel cannot relay this port, whatever its path. */
function portObstacle(routing: Routing, port: PortRequest): string | undefined {
  const { spec, noNft } = routing;
  const listensIpv6 =
    !listensOnHost(spec) && port.family !== 4 && nearNetworks(routing).some(({ ipv6 }) => ipv6);
  const onThisEngine = noNft ? 'nft does not work in the sidecar' : undefined;
  return kernelObstacle(spec, port) ?? (listensIpv6 ? 'it serves IPv4 only' : onThisEngine);
}

function pathObstacle({ facts }: Routing, path: Path): string | undefined {
  if (!path.far && path.via && path.near !== 'host') return undefined;
  if (facts.end.type === 'host') return "the host's loopback is not routable from a container";
  if (facts.end.type !== 'containers') return 'the destination is not routable from there';
  return 'the destination listens only on loopback, or not on a user-defined network in reach';
}

export interface Route extends Path {
  relay: Link['relay'];
  /** Why the kernel relay, though preferred, does not serve. */
  obstacle?: string;
}

/** `old` is how the same session carries this port now. */
export function chooseRoute(routing: Routing, port: PortRequest, old?: Link): Route {
  const { spec } = routing;
  const wanted = spec.relay ?? old?.relay ?? (port.protocol === 'udp' ? 'kernel' : 'socat');
  if (wanted === 'socat') return { ...choosePath(routing, port, false, old), relay: 'socat' };

  const ruledOut = portObstacle(routing, port);
  const path = choosePath(routing, port, !ruledOut, old);
  const obstacle = ruledOut ?? pathObstacle(routing, path);
  if (!obstacle) return { ...path, relay: 'kernel' };
  if (spec.relay !== 'kernel') return { ...path, relay: 'socat', obstacle };
  throw new PortsideError(
    `the kernel relay cannot serve port ${formatPort(port.to, port.protocol)}: ${obstacle}`,
    'Leave the relay to Portside, or ask for socat.',
  );
}
