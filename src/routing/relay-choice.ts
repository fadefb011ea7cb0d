import { PortsideError } from '../model/errors';
import { formatPort } from '../model/ports';
import type { Path } from '../model/session';
import { relayNamed, RELAYS, requiredRelay, whyMissing } from '../relays';
import type { PathFinder, Relay } from '../relays/relay';
import {
  choosePath,
  defaultNearEnd,
  MAX_PUBLISHED_PORTS,
  nearNetworks,
  type PathRequest,
} from './paths';

export interface Choice extends Path {
  relay: string;
  /** Why the preferred relay cannot be used. */
  obstacle?: string;
}

/** Throws if the user asked for the direct route and the path is a hop, or the reverse. */
function requireAskedRoute({ spec, destination, port }: PathRequest, { far }: Path): void {
  if (!spec.route || (spec.route === 'hop') === Boolean(far)) return;
  const containerReason = far
    ? 'it must listen on a user-defined network in reach, under a name of its own'
    : 'the traffic stays within it';
  const otherReason = far
    ? 'only a second sidecar can reach it'
    : 'the hop leads into a container, and this is none';
  const why = destination.type === 'containers' ? containerReason : otherReason;
  throw new PortsideError(
    `port ${formatPort(port.to, port.protocol)} of the destination cannot take the ${spec.route} route: ${why}`,
    'Leave the route to Portside.',
  );
}

function withFarEnd(request: PathRequest, path: Path): Path {
  const { destination, target } = request;
  const staysWithinEachReplica =
    path.near === 'inside' &&
    path.via.type !== 'name' &&
    destination.type === 'containers' &&
    target.replicas.length > 1;
  if (path.far || path.near === 'shared' || destination.type === 'log' || staysWithinEachReplica) {
    return path;
  }
  return { ...path, near: defaultNearEnd(request), far: path.near };
}

function pathFinderFor(request: PathRequest): PathFinder {
  return {
    resolved: request,
    tcpRelay: relayNamed(request.tcpRelay),
    hasManyHostPorts: request.portCount > MAX_PUBLISHED_PORTS && defaultNearEnd(request) === 'host',
    find(preferences) {
      const path = choosePath({ ...request, preferences });
      requireAskedRoute(request, path);
      return path;
    },
    withFarEnd: (path) => withFarEnd(request, path),
  };
}

/** The path that this relay would take, or why it has none. */
function tryRelay(relay: Relay, request: PathRequest): Path | string {
  const { spec, kind, port, snapshot } = request;
  return (
    relay.refuses?.(spec, kind, port) ??
    relay.refusesOn?.(nearNetworks(request), kind, port) ??
    whyMissing(relay, snapshot) ??
    relay.choosePath(pathFinderFor(request))
  );
}

/**
 * A relay that the spec names must serve the port. Otherwise these are tried in order: the relay in use,
 * the user's default, those that suit the protocol, and socat.
 */
export function chooseRelay(request: PathRequest): Choice {
  const { spec, origin, port, old, protocolCount } = request;
  const named = (name: string | undefined): Relay[] => {
    const relay = relayNamed(name);
    return relay && (relay.protocol ?? port.protocol) === port.protocol ? [relay] : [];
  };
  const asked = requiredRelay(spec) ?? named(spec.relay)[0];
  const preferred = RELAYS.filter((relay) => relay.isPreferred?.(port.protocol, protocolCount));
  const candidates = [...named(old?.relay), ...named(origin.relay), ...preferred, RELAYS[0]];
  let obstacle: string | undefined;
  for (const relay of asked ? [asked] : candidates) {
    const path = tryRelay(relay, request);
    if (typeof path !== 'string') return { ...path, relay: relay.name, obstacle };
    obstacle ??= path;
  }
  throw new PortsideError(
    `the ${spec.relay ?? ''} relay cannot serve port ${formatPort(port.to, port.protocol)}: ${obstacle ?? ''}`,
    `Leave the relay to Portside, or ask for ${RELAYS[0].name}.`,
  );
}
