import type { Context } from '../docker/context';
import { PortsideError } from '../model/errors';
import { networksOfAddresses, type NetworkAddress } from '../model/inventory';
import { lockId, withLock } from './locks';

/**
 * Lets one change at a time free or take addresses on the networks of these. Otherwise a container
 * could get an address that another change has freed since we looked.
 */
export async function withAddressLocks<T>(
  context: Context,
  addresses: NetworkAddress[],
  work: () => Promise<T>,
): Promise<T> {
  // Everyone takes the locks in the same order, so that no two wait for each other.
  const [network] = networksOfAddresses(addresses).sort();
  if (network === undefined) return work();
  const others = addresses.filter((each) => each.network !== network);
  let hasBegun = false;
  const goOn = (): Promise<T> => {
    hasBegun = true;
    return withAddressLocks(context, others, work);
  };
  return withLock(context, lockId('addresses', network), goOn).catch((error: unknown) => {
    // A lock that is never released may cost a container its address, but must not keep it stopped.
    const isStuck = !hasBegun && error instanceof PortsideError && error.code === 'CONFLICT';
    if (isStuck) return goOn();
    throw error;
  });
}
