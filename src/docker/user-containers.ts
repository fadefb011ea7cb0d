import pLimit from 'p-limit';
import { ipv4Number, isHostName } from '../model/addresses';
import { messageOf, PORT_IS_TAKEN, PortsideError } from '../model/errors';
import {
  isActive,
  removalNote,
  type Attachment,
  type Container,
  type ContainerDetails,
  type SavedAddress,
} from '../model/inventory';
import { namesOf, settleAll, uniqueBy } from '../util/collections';
import { startWithAddresses } from './addresses';
import { UnreachableError, type Engine } from './client';
import { inspectContainer, startContainer, stopContainer } from './containers';
import type { Context } from './context';
import { joinNetwork } from './networks';

// The only changes that Portside makes to a user's container: it stops it, and starts it as it was.

export const MAX_STOP_MS = 120_000;

export async function stopUserContainers(
  { engine, progress }: Context,
  names: string[],
  until: string,
): Promise<void> {
  await settleAll(
    names.map(async (name) => {
      progress.step(`Stopping ${name}`);
      await stopContainer(engine, name);
      progress.info(`Stopped ${name}. It starts again when ${until}.`);
    }),
  );
}

export interface RestartOptions {
  /** The networks and names that the containers had between them. */
  attachments?: Attachment[];
  addresses?: SavedAddress[];
  /** The name of the service or container that is restarted, for messages. */
  target?: string | null;
}

async function findByName(engine: Engine, names: string[]): Promise<ContainerDetails[]> {
  const found = await Promise.all(names.map((name) => inspectContainer(engine, name)));
  // The engine would take a vanished name as an id prefix.
  return found.filter((each, at): each is ContainerDetails => each?.name === names[at]);
}

/** Returns once these containers have stopped, whether or not their stop is under way already. */
export async function finishStopping({ engine }: Context, names: string[]): Promise<void> {
  await settleAll((await findByName(engine, names)).map(({ id }) => stopContainer(engine, id)));
}

/** Returns those of a service's networks that this container should be on. */
function networksDue(
  { id, name, networks, state }: ContainerDetails,
  attachments: Attachment[],
  saved: SavedAddress[],
): Attachment[] {
  const named = attachments.filter(({ aliases }) => aliases.length > 0);
  if (Object.keys(networks).length === 0) return named;
  // A container that was recreated and has run since may have been given fewer networks on purpose.
  // The original is known by its short id, which the alias has among its names unless that id reads
  // as a number.
  const shortId = id.slice(0, 12);
  const isOriginal = named.some(({ aliases }) => aliases.includes(shortId) || !isHostName(shortId));
  if (!isOriginal && state !== 'created') return [];
  // Replicas need not all be on the same networks, and the default bridge has no names.
  return uniqueBy(
    [
      ...named.filter(({ aliases }) => aliases.includes(name)),
      ...saved.map(
        ({ network }) => named.find((each) => each.network === network) ?? { network, aliases: [] },
      ),
    ],
    ({ network }) => network,
  );
}

/** Docker 29 forgets a container's network when a start fails on a taken port (moby issue 51758). */
async function rejoin(
  { engine, progress }: Context,
  { id, name, networks }: ContainerDetails,
  due: Attachment[],
  saved: SavedAddress[],
  replicas: ContainerDetails[],
): Promise<void> {
  const isPersonal = (alias: string): boolean =>
    replicas.some((replica) => replica.name === alias || replica.id.slice(0, 12) === alias);
  for (const { network, aliases } of due.filter((each) => !(each.network in networks))) {
    const fixed = saved.find((each) => each.network === network && each.isFixed);
    const shared = aliases.filter((alias) => !isPersonal(alias));
    await joinNetwork(engine, id, { network, aliases: shared }, fixed?.address);
    progress.note(`${name} had lost the network ${network}, and has joined it again.`);
  }
}

async function reportAddressChanges(
  { engine, progress }: Context,
  id: string,
  before: SavedAddress[],
): Promise<void> {
  if (before.length === 0) return;
  const container = await inspectContainer(engine, id);
  for (const { network, address } of before) {
    const [now] = container?.networks[network] ?? [];
    if (!container || !now || now === address) continue;
    progress.note(
      `${container.name} has moved from ${address} to ${now} on ${network}. Restart the callers that keep an address, such as nginx.`,
    );
  }
}

/**
 * Starts a replica. Returns true if it got an address that was only just freed, and so should be
 * started once more.
 */
async function startAgain(
  context: Context,
  replica: ContainerDetails,
  saved: SavedAddress[],
): Promise<boolean> {
  const { engine, progress } = context;
  const { id, name, dnsNames } = replica;
  progress.step(`Starting ${name}`);
  const wanted = saved.filter(({ isFixed }) => !isFixed);
  try {
    return await startWithAddresses(context, { ids: [id], wanted, avoided: [] }, () =>
      startContainer(engine, id),
    );
  } catch (error) {
    // The lost networks are rejoined now, since the user may start the container by hand when no
    // session is left that knows them.
    const now = PORT_IS_TAKEN.test(messageOf(error)) && (await inspectContainer(engine, id));
    const had = Object.entries(dnsNames).map(([network, aliases]) => ({ network, aliases }));
    if (now) await rejoin(context, now, had, saved, [replica]);
    throw error;
  }
}

/**
 * Starts stopped containers again, with their former networks and addresses. With `mayRepeat`,
 * returns the names of those that must be stopped and started once more to get their addresses. The
 * caller holds the locks of `withAddressLocks`.
 */
export async function restartUserContainers(
  context: Context,
  names: string[],
  { attachments = [], addresses = [], target }: RestartOptions,
  mayRepeat: boolean,
): Promise<string[]> {
  const { engine, progress } = context;
  const replicas = await findByName(engine, names);
  for (const name of names) {
    if (!namesOf(replicas).includes(name)) progress.note(removalNote(name, target));
  }
  const addressesOf = ({ name }: Container): SavedAddress[] =>
    addresses.filter(({ container }) => container === name);
  const lowest = (replica: Container): number =>
    ipv4Number(addressesOf(replica)[0]?.address ?? '0');
  const inTurn = pLimit(1);
  const restore = async (replica: ContainerDetails): Promise<string[]> => {
    const { id, name } = replica;
    const saved = addressesOf(replica);
    try {
      // Compose may have started the replica beside the alias, without a network.
      await rejoin(context, replica, networksDue(replica, attachments, saved), saved, replicas);
      if (!isActive(replica)) {
        if ((await startAgain(context, replica, saved)) && mayRepeat) return [name];
        progress.info(`Started ${name} again.`);
      }
    } catch (error) {
      if (error instanceof UnreachableError) throw error;
      throw new PortsideError(
        `cannot start ${name} again: ${messageOf(error)}`,
        `Once that is put right, run \`docker start ${name}\`.`,
        PORT_IS_TAKEN.test(messageOf(error)) ? 'PORT_IN_USE' : undefined,
      );
    }
    await reportAddressChanges(context, id, saved);
    return [];
  };
  // Replicas start one at a time, from the lowest address up, so that none takes another's address.
  const misplaced = await settleAll(
    replicas.sort((a, b) => lowest(a) - lowest(b)).map((each) => inTurn(restore, each)),
  );
  return misplaced.flat();
}
