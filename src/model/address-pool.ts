// Docker gives a container the lowest free address of a network. Docker accepts a chosen address only if
// the user gave the subnet, and then keeps that choice for good. So Portside steers a container to an
// address by filling the lower ones for a while.

const MAX_FILLERS = 16;

/** The IPv4 addresses that Docker hands out on a network, as numbers. */
export interface AddressPool {
  first: number;
  last: number;
  taken: number[];
}

export interface AddressChoice<Address> {
  /** The first container should get one of these addresses on each network. */
  wanted: Address[];
  /** If no wanted address can be had, no container should get one of these addresses. */
  avoided: Address[];
  /** How many containers start. */
  count: number;
}

function lowestFree({ first, last, taken }: AddressPool, limit: number): number[] {
  const free: number[] = [];
  for (let address = first; address <= last && free.length < limit; address++) {
    if (!taken.includes(address)) free.push(address);
  }
  return free;
}

/**
 * Returns the lowest free addresses that must be filled so that the containers get a wanted address, or
 * else no avoided one. Empty if none need be filled, or if no number of fillers can achieve either.
 */
export function addressesToFill(pool: AddressPool, choice: AddressChoice<number>): number[] {
  const { wanted, avoided, count } = choice;
  const free = lowestFree(pool, MAX_FILLERS + count);
  // For each number of fillers that leaves enough room, these are the addresses that the containers get.
  const outcomes = free
    .map((_, fillers) => free.slice(fillers, fillers + count))
    .filter(({ length }) => length === count);
  const reaching = outcomes.findIndex(([next = 0]) => wanted.includes(next));
  const avoiding = outcomes.findIndex((given) => !given.some((each) => avoided.includes(each)));
  return free.slice(0, reaching >= 0 ? reaching : Math.max(avoiding, 0));
}
