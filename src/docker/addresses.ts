import { addressesToFill, type AddressPool } from '../model/address-pool';
import { familyOf, ipv4Number } from '../model/addresses';
import { DEFAULT_IMAGE, baseDefinition } from '../model/definition';
import { networksOfAddresses, type Attachment, type NetworkAddress } from '../model/inventory';
import { settleAll } from '../util/collections';
import type { Engine } from './client';
import type { Context } from './context';
import { startAttached, type Attached } from './helpers';

/**
 * The most times that a container is started, if it keeps getting an address that was only just
 * freed.
 */
export const MAX_STARTS = 5;
const MAX_FILLERS = 32;

interface Pool extends AddressPool {
  /** The address of each container there, by its id. */
  members: Map<string, number>;
}

/**
 * Reads a network's IPv4 pool. Returns undefined unless the network is a bridge with one IPv4
 * subnet, since only then is the order of allocation known.
 */
async function readPool({ docker }: Engine, network: string): Promise<Pool | undefined> {
  const info = await docker.getNetwork(network).inspect();
  const [pool, ...others] =
    info.IPAM?.Config?.filter(({ Subnet = '' }) => familyOf(Subnet) === 4) ?? [];
  if (info.Driver !== 'bridge' || !pool?.Subnet || others.length > 0) return undefined;
  const lastOf = (cidr: string): number =>
    ipv4Number(cidr) + 2 ** (32 - Number(cidr.split('/')[1])) - 1;
  const range = pool.IPRange || pool.Subnet;
  // The lowest and the highest address of a subnet are never given out.
  const first = Math.max(ipv4Number(pool.Subnet) + 1, ipv4Number(range));
  const last = Math.min(lastOf(pool.Subnet) - 1, lastOf(range));
  const members = new Map(
    Object.entries(info.Containers ?? {}).map(([id, { IPv4Address }]) => [
      id,
      ipv4Number(IPv4Address || '0'),
    ]),
  );
  const auxiliary = Object.values(pool.AuxiliaryAddresses ?? {})
    .map(String)
    .map(ipv4Number);
  const gateway = pool.Gateway ? ipv4Number(pool.Gateway) : first;
  return { first, last, members, taken: [gateway, ...auxiliary, ...members.values()] };
}

async function readPools(engine: Engine, networks: string[]): Promise<Map<string, Pool>> {
  const read = async (network: string): Promise<[string, Pool][]> => {
    // Keeping an address is optional, so a failure here must not keep a container from starting.
    const pool = await readPool(engine, network).catch(() => undefined);
    return pool ? [[network, pool]] : [];
  };
  return new Map((await Promise.all(networks.map(read))).flat());
}

function numbersOn(network: string, all: NetworkAddress[]): number[] {
  return all.filter((each) => each.network === network).map(({ address }) => ipv4Number(address));
}

export interface Placement {
  /** The containers that start, and join the networks. */
  ids: string[];
  wanted: NetworkAddress[];
  avoided: NetworkAddress[];
}

/**
 * Returns how the next filler joins this network, or nothing if none is needed there. A filler is a
 * helper that occupies a free address, so that the engine gives out a later one.
 */
function nextFiller(
  network: string,
  pool: Pool,
  { ids, wanted, avoided }: Placement,
): Attachment[] {
  const [filled] = addressesToFill(pool, {
    wanted: numbersOn(network, wanted),
    avoided: numbersOn(network, avoided),
    count: ids.length,
  });
  if (filled === undefined) return [];
  // Docker 28 announces a new container's MAC address. Callers of an alias that has borrowed the IP
  // address would use the filler's MAC for ten seconds, so the filler gets the MAC that they
  // already know.
  const known = avoided.find((each) => each.mac && numbersOn(network, [each]).includes(filled));
  return [{ network, aliases: [], mac: known?.mac }];
}

/** Whether a container got an unwanted address that was still another's when the fillers were chosen. */
async function isMisplaced(
  engine: Engine,
  before: Map<string, Pool>,
  { ids, wanted }: Placement,
): Promise<boolean> {
  const after = await readPools(engine, [...before.keys()]);
  return [...after].some(([network, { members }]) =>
    ids
      .flatMap((id) => members.get(id) ?? [])
      .some(
        (got) =>
          before.get(network)?.taken.includes(got) && !numbersOn(network, wanted).includes(got),
      ),
  );
}

/**
 * Starts containers so that they get the chosen addresses if possible. The caller holds the locks
 * of `withAddressLocks`, but another container can still stop meanwhile, and one of ours may get
 * its address. Returns true in that case, and the caller should stop the containers and try again.
 */
export async function startWithAddresses(
  context: Context,
  placement: Placement,
  start: () => Promise<void>,
): Promise<boolean> {
  const { engine } = context;
  const { ids, wanted, avoided } = placement;
  const networks = ids.length > 0 ? networksOfAddresses([...wanted, ...avoided]) : [];
  const fillers: Attached[] = [];
  try {
    let pools = await readPools(engine, networks);
    while (fillers.length < MAX_FILLERS) {
      const attachments = [...pools].flatMap(([network, pool]) =>
        nextFiller(network, pool, placement),
      );
      if (attachments.length === 0) break;
      const filler = await startAttached(engine, {
        ...baseDefinition(context.image ?? DEFAULT_IMAGE),
        place: { type: 'networks', attachments },
        script: 'read -r _',
      }).catch(() => undefined);
      // Without a filler the container only gets another address, which its caller reports.
      if (!filler) break;
      fillers.push(filler);
      pools = await readPools(engine, networks);
    }
    await start();
    return await isMisplaced(engine, pools, placement);
  } finally {
    await settleAll(fillers.map((filler) => filler.close()));
  }
}
