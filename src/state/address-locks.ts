import type { Context } from '../docker/context';
import { PortsideError } from '../model/errors';
import { networksOfAddresses, type NetworkAddress } from '../model/inventory';
import { lockId, LockLostError, withLock } from './locks';

function lockOf(network: string): string {
  return lockId('addresses', network);
}

/**
 * Runs the work with the networks of these addresses locked. Otherwise a container could get an address that
 * another change has freed since we looked. The work must not wait for a user's container to stop.
 */
export async function withAddressLocks<T>(
  context: Context,
  addresses: NetworkAddress[],
  work: () => Promise<T>,
): Promise<T> {
  // The locks are taken by the network's name, in the order that locks.ts gives.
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

/**
 * Like `withAddressLocks`, but starts the work again if one of these locks is lost. The work must be safe to
 * repeat.
 */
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
