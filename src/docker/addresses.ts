import { addressesToFill, type AddressChoice, type AddressPool } from '../model/address-pool';
import { familyOf, ipv4Number } from '../model/addresses';
import { DEFAULT_IMAGE, baseDefinition } from '../model/definition';
import { networksOfAddresses, type Attachment, type NetworkAddress } from '../model/inventory';
import { settleAll } from '../util/collections';
import type { Engine } from './client';
import type { Context } from './context';
import { startAttached, type Attached } from './helpers';

/** Undefined where the order of a network's addresses is not known. */
async function readPool({ docker }: Engine, network: string): Promise<AddressPool | undefined> {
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
  const given = [
    ...Object.values(pool.AuxiliaryAddresses ?? {}).map(String),
    ...Object.values(info.Containers ?? {}).map(({ IPv4Address }) => IPv4Address || '0'),
  ];
  const gateway = pool.Gateway ? ipv4Number(pool.Gateway) : first;
  return { first, last, taken: [gateway, ...given.map(ipv4Number)] };
}

/** How each filler joins this network, in the order in which they must start. */
async function fillersOn(
  engine: Engine,
  network: string,
  { wanted, avoided, count }: AddressChoice<NetworkAddress>,
): Promise<Attachment[]> {
  // Keeping an address is optional, so a failure here must not keep a container from starting.
  const pool = await readPool(engine, network).catch(() => undefined);
  if (!pool) return [];
  const here = (all: NetworkAddress[]): NetworkAddress[] =>
    all.filter((each) => each.network === network);
  const numberOf = ({ address }: NetworkAddress): number => ipv4Number(address);
  const choice = {
    wanted: here(wanted).map(numberOf),
    avoided: here(avoided).map(numberOf),
    count,
  };
  // Docker 28 announces a new container's hardware address. Callers of an alias that has borrowed the
  // address would believe a filler's for ten seconds, so it gets the one that they know.
  return addressesToFill(pool, choice).map((filled) => ({
    network,
    aliases: [],
    mac: here(avoided).find((each) => each.mac && numberOf(each) === filled)?.mac,
  }));
}

/**
 * Starts containers so that they get the chosen addresses if possible. The caller holds the locks of
 * `withAddressLocks`.
 */
export async function startWithAddresses<T>(
  context: Context,
  choice: AddressChoice<NetworkAddress>,
  start: () => Promise<T>,
): Promise<T> {
  const { engine } = context;
  if (choice.count === 0) return start();
  const networks = networksOfAddresses([...choice.wanted, ...choice.avoided]);
  const gaps = await Promise.all(networks.map((network) => fillersOn(engine, network, choice)));
  const fillers: Attached[] = [];
  try {
    for (let round = 0; gaps.some((gap) => gap[round]); round++) {
      const attachments = gaps.flatMap((gap) => gap[round] ?? []);
      const filler = await startAttached(engine, {
        ...baseDefinition(context.image ?? DEFAULT_IMAGE),
        place: { type: 'networks', attachments },
        script: 'read -r _',
      }).catch(() => undefined);
      // Without a filler the container only gets another address, which its caller reports.
      if (!filler) break;
      fillers.push(filler);
    }
    return await start();
  } finally {
    await settleAll(fillers.map((filler) => filler.close()));
  }
}
