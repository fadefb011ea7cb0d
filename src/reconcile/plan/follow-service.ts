// The sessions of `run` and `connect` live in their service's network namespace, which goes when the
// container stops. They then go on as an alias, and go back when the container returns.
import {
  composeService,
  hasDns,
  hasNamespace,
  macAddressesOf,
  type Container,
  type MacAddress,
} from '../../model/inventory';
import { containersOf } from '../../model/names';
import type { Session } from '../../model/session';
import { detailsOf, networksNamed, type Listing } from '../../model/snapshot';
import type { Declaration } from '../../model/spec';

/** The containers that must be inspected for `followService`. */
export function containersToFollow({ spec }: Session, { containers }: Listing): Container[] {
  const [, project] = spec.followsService?.split('/') ?? [];
  return project ? containers.filter((each) => composeService(each)?.project === project) : [];
}

export function isStandingIn({ spec }: Pick<Declaration, 'spec'>): boolean {
  return spec.neighbours ? spec.to === undefined : spec.borrowed !== undefined;
}

/**
 * Whether the service has stopped while others of its project run on. If all stop, or if its container
 * is removed at once, `compose down` may be at work, and a sidecar on the networks would get in its way.
 */
export function needsAlias(session: Session, listing: Listing): boolean {
  const all = detailsOf(listing, containersToFollow(session, listing));
  const replicas = containersOf(all, session.spec.followsService ?? null);
  const running = all.filter(hasNamespace);
  if (replicas.some(hasNamespace)) return false;
  if (isStandingIn(session)) return running.length > 0;
  return replicas.some(
    ({ state, finishedAt, networks }) =>
      ['exited', 'restarting'].includes(state) &&
      networksNamed(listing, Object.keys(networks)).some(hasDns) &&
      running.some(({ startedAt }) => startedAt < finishedAt),
  );
}

/** The service's last addresses, but for any that Docker has given to another container. */
function freeAddresses({ origin, id }: Session, listing: Listing): MacAddress[] {
  const sidecars = listing.sessions.flatMap((each) => (each.id === id ? [] : each.sidecars));
  const others = [...listing.containers, ...sidecars.map(({ container }) => container)];
  return (origin.serviceAddresses ?? []).filter(
    ({ network, address }) =>
      networksNamed(listing, [network])[0]?.driver === 'bridge' &&
      !others.some(({ networks }) => networks[network]?.includes(address)),
  );
}

function followWithCallers(session: Session, listing: Listing, asAlias: boolean): Declaration {
  const { spec, origin } = session;
  if (asAlias) {
    const borrowed = freeAddresses(session, listing);
    return { ...session, spec: { ...spec, kind: 'alias', cut: undefined, borrowed } };
  }
  const replicas = containersOf(detailsOf(listing), spec.followsService ?? null);
  const addresses = replicas.filter(hasNamespace).flatMap(macAddressesOf);
  return {
    ...session,
    spec: { ...spec, kind: 'redirect', cut: true, borrowed: undefined },
    origin: addresses.length > 0 ? { ...origin, serviceAddresses: addresses } : origin,
  };
}

/** Returns what a session should be now. `asAlias` is true once `needsAlias` has held for a moment. */
export function followService(session: Session, listing: Listing, asAlias: boolean): Declaration {
  const { spec } = session;
  if (!spec.followsService) return session;
  if (!spec.neighbours) return followWithCallers(session, listing, asAlias);
  return { ...session, spec: { ...spec, to: asAlias ? undefined : spec.followsService } };
}
