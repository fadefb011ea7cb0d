import { fillersNeeded, type AddressChoice, type AddressPool } from '../model/address-pool';
import { familyOf, ipv4Number } from '../model/addresses';
import { DEFAULT_IMAGE, baseDefinition } from '../model/definition';
import { networksOfAddresses, type NetworkAddress } from '../model/inventory';
import { mapLimited, settleAll } from '../util/collections';
import { ignoreStatus, type Engine } from './client';
import type { Context } from './context';
import { startAttached, type Attached } from './helpers';

/** Undefined where the order of a network's addresses is not known. */
async function readPool({ docker }: Engine, network: string): Promise<AddressPool | undefined> {
  const info = await ignoreStatus([404], docker.getNetwork(network).inspect());
  const [pool, ...others] =
    info?.IPAM?.Config?.filter(({ Subnet = '' }) => familyOf(Subnet) === 4) ?? [];
  if (info?.Driver !== 'bridge' || !pool?.Subnet || others.length > 0) return undefined;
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

async function fillersOn(
  engine: Engine,
  network: string,
  { wanted, avoided, count }: AddressChoice<NetworkAddress>,
): Promise<number> {
  // Keeping an address is optional, so a failure here must not keep a container from starting.
  const pool = await readPool(engine, network).catch(() => undefined);
  const here = (addresses: NetworkAddress[]): number[] =>
    addresses.filter((each) => each.network === network).map(({ address }) => ipv4Number(address));
  return pool ? fillersNeeded(pool, { wanted: here(wanted), avoided: here(avoided), count }) : 0;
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
  const networks =
    choice.count > 0 ? networksOfAddresses([...choice.wanted, ...choice.avoided]) : [];
  const gaps = await Promise.all(
    networks.map(async (network) => ({
      network,
      aliases: [],
      size: await fillersOn(engine, network, choice),
    })),
  );
  const fillers: Attached[] = [];
  const rounds = Array.from({ length: Math.max(0, ...gaps.map(({ size }) => size)) }, (_, round) =>
    gaps.filter(({ size }) => size > round),
  );
  try {
    // Without a filler the container only gets another address, which its caller reports.
    await mapLimited(rounds, (attachments) =>
      startAttached(engine, {
        ...baseDefinition(context.image ?? DEFAULT_IMAGE),
        place: { type: 'networks', attachments },
        script: 'read -r _',
      }).then(
        (filler) => fillers.push(filler),
        () => undefined,
      ),
    );
    return await start();
  } finally {
    await settleAll(fillers.map((filler) => filler.close()));
  }
}
