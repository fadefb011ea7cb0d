import type { Context } from '../docker/context';
import { PortsideError } from '../model/errors';
import { networksOfAddresses, type NetworkAddress } from '../model/inventory';
import { lockId, LockLostError, withLock } from './locks';

function lockOf(network: string): string {
  return lockId('addresses', network);
}

/**
 * Lets one change at a time take addresses on the networks of these. Otherwise a container could get
 * an address that another change's filler has freed since we looked. The work must not wait for a user's
 * container to stop.
 */
export async function withAddressLocks<T>(
  context: Context,
  addresses: NetworkAddress[],
  work: () => Promise<T>,
): Promise<T> {
  // locks.ts gives the order.
  const [network] = networksOfAddresses(addresses).sort();
  if (network === undefined) return work();
  const others = addresses.filter((each) => each.network !== network);
  let hasBegun = false;
  const goOn = (): Promise<T> => {
    hasBegun = true;
    return withAddressLocks(context, others, work);
  };
  return withLock(context, lockOf(network), goOn).catch((error: unknown) => {
    // A lock that is never released may cost a container its address, but must not keep it stopped.
    const isStuck = !hasBegun && error instanceof PortsideError && error.code === 'CONFLICT';
    if (isStuck && !(error instanceof LockLostError)) return goOn();
    throw error;
  });
}

/** For work that can be repeated and must not be left half done. It starts again if it loses one of these locks. */
export async function withAddressLocksUntilDone<T>(
  context: Context,
  addresses: NetworkAddress[],
  work: () => Promise<T>,
): Promise<T> {
  const ids = networksOfAddresses(addresses).map(lockOf);
  for (;;) {
    try {
      return await withAddressLocks(context, addresses, work);
    } catch (error) {
      if (!(error instanceof LockLostError && ids.includes(error.id))) throw error;
    }
  }
}
