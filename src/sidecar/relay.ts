import { familyOf } from '../model/addresses';
import { PortsideError } from '../model/errors';
import { bindAddress, formatPort, type PortRequest } from '../model/ports';
import type { Link } from '../model/session';
import { listensOnHost } from '../model/spec';
import { choosePath, nearNetworks, outgoing, type Path, type Routing } from './route';

/** Why the kernel cannot relay this port, whatever its path. */
function kernelObstacle(routing: Routing, port: PortRequest): string | undefined {
  const { spec, facts, noNft } = routing;
  const out = outgoing(spec, port);
  const listensIpv6 = listensOnHost(spec)
    ? familyOf(bindAddress(port)) === 6
    : port.family !== 4 && nearNetworks(routing).some(({ ipv6 }) => ipv6);
  const sendsIpv6 = facts.end.type === 'address' && familyOf(facts.end.host) === 6;
  if (spec.kind === 'redirect' || spec.kind === 'listen') return `${spec.kind} always uses socat`;
  if (spec.tls ?? spec.to_tls) return 'the kernel cannot add TLS';
  if (spec.capture) return 'the kernel cannot capture';
  if (spec.socat_opts) return 'socat options are given';
  if (out.protocol !== port.protocol) return 'the kernel cannot cross between TCP and UDP';
  if (listensIpv6 || sendsIpv6 || out.family === 6) return 'it serves IPv4 only';
  return noNft ? 'nft does not work in the sidecar' : undefined;
}

function pathObstacle({ facts }: Routing, path: Path): string | undefined {
  if (!path.far && path.via) return undefined;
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

  const ruledOut = kernelObstacle(routing, port);
  const path = choosePath(routing, port, !ruledOut, old);
  const obstacle = ruledOut ?? pathObstacle(routing, path);
  if (!obstacle) return { ...path, relay: 'kernel' };
  if (spec.relay !== 'kernel') return { ...path, relay: 'socat', obstacle };
  throw new PortsideError(
    `the kernel relay cannot serve port ${formatPort(port.to, port.protocol)}: ${obstacle}`,
    'Leave the relay to Portside, or ask for socat.',
  );
}
