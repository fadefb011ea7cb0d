// Docker gives a container the lowest free address of a network. It takes a chosen one only where the
// user gave the subnet, and would then keep that choice for good. So the lower ones are filled instead.

const MOST_FILLERS = 16;

/** The IPv4 addresses that Docker hands out on a network, as numbers. */
export interface AddressPool {
  first: number;
  last: number;
  taken: number[];
}

export interface AddressChoice<Address> {
  /** The first container should get one of these on each network. */
  wanted: Address[];
  /** Where it cannot, no container should get one of these. */
  avoided: Address[];
  /** How many containers start. */
  count: number;
}

function lowestFree({ first, last, taken }: AddressPool, most: number): number[] {
  const free: number[] = [];
  for (let address = first; address <= last && free.length < most; address++) {
    if (!taken.includes(address)) free.push(address);
  }
  return free;
}

/** The lowest free addresses, as many as must be filled. There are none if no number would help. */
export function addressesToFill(pool: AddressPool, choice: AddressChoice<number>): number[] {
  const { wanted, avoided, count } = choice;
  const free = lowestFree(pool, MOST_FILLERS + count);
  // For each number of fillers that leaves enough room, these are the addresses that the containers get.
  const outcomes = free
    .map((_, fillers) => free.slice(fillers, fillers + count))
    .filter(({ length }) => length === count);
  const reaching = outcomes.findIndex(([next = 0]) => wanted.includes(next));
  const avoiding = outcomes.findIndex((given) => !given.some((each) => avoided.includes(each)));
  return free.slice(0, reaching >= 0 ? reaching : Math.max(avoiding, 0));
}
