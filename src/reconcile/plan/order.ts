// Puts the operations of a change in order. The new sidecars exist before anything is stopped and the old ones
// go last, so the engine always holds a record of what must be put back.
import { kindOf } from '../../kinds';
import { isWildcard } from '../../model/addresses';
import { attachmentsOf } from '../../model/definition';
import { isRunning, type NetworkAddress } from '../../model/inventory';
import { isPlaceholder, type NewSidecar, type Session } from '../../model/session';
import type { Secrets } from '../../model/spec';
import { isFarEnd } from '../../sidecar/layout';
import { unique } from '../../util/collections';
import type { Difference } from './difference';
import type { Change, CleanUp, Operation } from './operations';

export interface Circumstances {
  /** Why the session changes. */
  cause: string;
  secrets?: Secrets;
  /** The addresses that any session keeps for a container. */
  kept: NetworkAddress[];
}

function onlyIf<T>(isNeeded: boolean, operation: T): T[] {
  return isNeeded ? [operation] : [];
}

/**
 * Returns the names for a new self-signed certificate, or undefined if none is needed. A session keeps its first
 * one.
 */
function certificateNames(session: Session): string[] | undefined {
  const { spec, certificate, routes, attachments } = session;
  if (session.authority && session.hostName && !certificate) return [session.hostName];
  if (!spec.tls || spec.tls_cert || certificate || routes.length === 0) return undefined;
  const addresses = routes.map(({ address }) => address).filter((address) => !isWildcard(address));
  const names = attachments.flatMap(({ aliases }) => aliases);
  return unique(['localhost', '127.0.0.1', '::1', ...addresses, ...names]);
}

function joinsNetworks({ definition }: NewSidecar): boolean {
  return definition.place.type === 'networks';
}

/**
 * Returns the operations that start the new sidecars. A near end takes the address of the container that the
 * session stopped, so that it gets the callers that cached the address and no other container can take it. A far
 * end that joins the networks therefore starts later.
 */
function starts(difference: Difference, reserved: NetworkAddress[], cause: string): Operation[] {
  const { session, create, splitters } = difference;
  if (isPlaceholder(session)) return [];
  const vacated = (session.addresses ?? []).filter((each) => each.container === session.stopped[0]);
  const late = create.filter((each) => vacated.length > 0 && joinsNetworks(each) && isFarEnd(each));
  const first = create.filter((each) => !late.includes(each));
  const start = (sidecars: NewSidecar[], wanted: NetworkAddress[], why: string): Operation[] =>
    onlyIf(sidecars.length > 0, {
      type: 'start',
      cause: why,
      roles: sidecars.map(({ role }) => role),
      joining: sidecars.filter(joinsNetworks).map(({ role }) => role),
      wanted,
      reserved,
      splitters,
    });
  const wanted = vacated.filter(({ isFixed }) => !isFixed);
  return [
    ...start(first, wanted, cause),
    ...start(late, [], "the near end has taken the stopped container's address"),
  ];
}

/** Returns the operations that stop what is in the way of the new sidecars, and then start the new sidecars. */
function switchOver(difference: Difference, { cause, kept }: Circumstances): Operation[] {
  const { session, create, displaced, stopContainers } = difference;
  const joined = create
    .flatMap(({ definition }) => attachmentsOf(definition.place))
    .map(({ network }) => network);
  const reserved = kept.filter(({ network }) => joined.includes(network));
  const addresses = [...reserved, ...(session.addresses ?? [])];
  const displace = onlyIf<Operation>(displaced.length > 0, {
    type: 'stop',
    cause: 'the new sidecars may need their ports',
    sidecars: displaced,
    addresses,
  });
  const locked = (operations: Operation[]): Operation[] => {
    if (addresses.length === 0 || operations.length === 0) return operations;
    const why = 'an address is kept for a stopped container';
    return [{ type: 'lock-addresses', cause: why, addresses, operations }];
  };
  const start = starts(difference, reserved, cause);
  if (stopContainers.length === 0) return locked([...displace, ...start]);
  // A user's container may take any time to stop, so no network is locked meanwhile.
  const stop: Operation = {
    type: 'stop-containers',
    cause: 'the alias takes their place',
    names: stopContainers,
    addresses: session.addresses ?? [],
  };
  return [...displace, stop, ...locked(start)];
}

function operationsFor(difference: Difference, circumstances: Circumstances): Operation[] {
  const { session, disconnected, volume, create, splitters, shared } = difference;
  const { cause, secrets } = circumstances;
  return [
    // Peers wait for these resets, so the resets do not wait for the new sidecars.
    ...onlyIf<Operation>(disconnected.length > 0, {
      type: 'reset',
      cause: 'their connections lead nowhere',
      sidecars: disconnected,
    }),
    ...onlyIf<Operation>(volume.needed && !volume.exists, {
      type: 'create-volume',
      cause: 'the sidecars need sockets or keys',
    }),
    ...onlyIf<Operation>(create.length > 0, {
      type: 'create',
      cause,
      sidecars: create,
      secrets,
      certificateNames: certificateNames(session),
      isExclusive: kindOf(session.spec).conflictWith !== undefined,
    }),
    ...onlyIf<Operation>(splitters.length > 0, {
      type: 'start-splitters',
      cause: 'the session shares its ports with the container',
      splitters,
    }),
    ...(shared
      ? [{ type: 'start-shared', cause: 'it listens for the session', shared } as const]
      : []),
    ...switchOver(difference, circumstances),
  ];
}

function cleanUpFor(difference: Difference): CleanUp[] {
  const { outdate, leave, remove, displaced, disconnected, startContainers, volume } = difference;
  const { forgotten } = difference;
  const stopped = [...displaced, ...disconnected];
  return [
    ...onlyIf<CleanUp>(outdate.length > 0, {
      type: 'outdate',
      cause: 'they keep their sockets, and their labels name the old destination',
      sidecars: outdate,
    }),
    ...onlyIf<CleanUp>(leave.length > 0, {
      type: 'drain',
      cause: 'they are replaced, and can finish their connections',
      sidecars: leave,
    }),
    ...onlyIf<CleanUp>(startContainers.stopped.length > 0, {
      type: 'start-containers',
      cause: 'the session no longer takes their place',
      ...startContainers,
    }),
    ...onlyIf<CleanUp>(remove.length > 0, {
      type: 'remove',
      cause: 'they are broken, or no longer what the session needs',
      sidecars: remove,
      running: remove.filter((each) => isRunning(each.container) && !stopped.includes(each)),
    }),
    ...onlyIf<CleanUp>(volume.exists && !volume.needed, {
      type: 'remove-volume',
      cause: 'no sidecar needs it',
    }),
    ...(forgotten
      ? [{ type: 'leave-shared', cause: 'the session has moved', session: forgotten } as const]
      : []),
  ];
}

export function putInOrder(
  difference: Difference,
  circumstances: Circumstances,
): Pick<Change, 'operations' | 'cleanUp'> {
  return { operations: operationsFor(difference, circumstances), cleanUp: cleanUpFor(difference) };
}
