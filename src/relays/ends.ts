import { familyOf, isHostName, normalAddress, type Family } from '../model/addresses';
import { shortName } from '../model/references';
import { hostOf, hostPortsOf, type Route, type SessionRecord } from '../model/session';
import { outgoingProtocol } from '../model/spec';
import type { RelayJob } from './relay';

// Where a route listens and how it finds its destination, for every relay that opens sockets.

export interface Binding {
  address: string;
  /** An IPv6 socket that takes IPv4 too. */
  isDual?: boolean;
}

/** The addresses that a route's near end binds, in its own namespace. */
export function bindingsOf({ resolved, hasIpv6 }: RelayJob, route: Route): Binding[] {
  if (route.near === 'host') return hostPortsOf(route);
  const asked = resolved.kind.listens === 'host' ? undefined : route.family;
  const family = asked ?? (hasIpv6 ? 6 : 4);
  return [family === 4 ? { address: '0.0.0.0' } : { address: '::', isDual: !asked }];
}

/** The IP version to use for a route's destination host. Undefined if either will do. */
export function familyToward(record: SessionRecord, route: Route): Family | undefined {
  const host = hostOf(route.via);
  if (host === undefined) return undefined;
  const isContainerName = record.destination ?? route.neighbour;
  const usual = route.toFamily ?? (isContainerName ? 4 : undefined);
  const named = outgoingProtocol(record.spec, route).family ?? usual;
  return isHostName(host) ? named : familyOf(host);
}

/**
 * Whether the route calls a name that Docker's DNS may answer. A container's address can soon
 * belong to another container.
 */
export function mayCallContainer({ near, far, via }: Route): boolean {
  return isHostName(hostOf(via) ?? '') && !['host', 'bridge'].includes(far ?? near);
}

/** The IP versions and the scope in which connect.sh looks for the address that the destination listens on. */
export function lookupOf(
  { spec, destination }: SessionRecord,
  route: Route,
): { families: number; scope: 'caller' | 'own' | 'any' | 'loopback' } {
  const scope = destination ? 'any' : 'loopback';
  const ownScope = route.asCaller ? 'caller' : 'own';
  return {
    families:
      outgoingProtocol(spec, route).family ?? (normalAddress(spec.to ?? '') === '::1' ? 64 : 46),
    scope: callsOwnAddress(route) ? ownScope : scope,
  };
}

/** The name or address that the destination's certificate must have. */
export function certifiedName({ spec, destination }: SessionRecord, route: Route): string {
  const called = spec.to === 'host' ? undefined : hostOf(route.via);
  const written = destination ? shortName(destination) : called;
  return (spec.to_name ?? written ?? 'localhost').replace(/\.$/, '');
}

export function callsOwnAddress({ via }: Route): boolean {
  return via.type === 'listener' && via.ownAddress === true;
}
