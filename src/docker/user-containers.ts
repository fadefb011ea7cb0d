import pLimit from 'p-limit';
import { ipv4Number } from '../model/addresses';
import { messageOf, PORT_IS_TAKEN, PortsideError } from '../model/errors';
import {
  isActive,
  removalNote,
  type Attachment,
  type Container,
  type ContainerDetails,
  type SavedAddress,
} from '../model/inventory';
import { namesOf, settleAll } from '../util/collections';
import { startWithAddresses } from './addresses';
import { inspectContainer, startContainer, stopContainer } from './containers';
import type { Context } from './context';
import { joinNetwork } from './networks';

// The only changes that Portside makes to a user's container: it stops it, and starts it as it was.

export const LONGEST_STOP_MS = 120_000;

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
  /**
   * The engine may still be stopping them for a command that was killed, so wait for that first.
   */
  mayBeStopping?: boolean;
  /** The networks and names that the containers had between them. */
  attachments?: Attachment[];
  addresses?: SavedAddress[];
  /** The service or container that they are. */
  target?: string | null;
}

/** Docker 29 forgets a container's networks when a start fails on a taken port (moby issue 51758). */
async function rejoin(
  { engine, progress }: Context,
  { id, name, networks }: ContainerDetails,
  attachments: Attachment[],
  replicas: ContainerDetails[],
): Promise<void> {
  if (Object.keys(networks).length > 0) return;
  const isPersonal = (alias: string): boolean =>
    replicas.some((replica) => replica.name === alias || replica.id.slice(0, 12) === alias);
  for (const { network, aliases } of attachments.filter((each) => each.aliases.length > 0)) {
    await joinNetwork(engine, id, { network, aliases: aliases.filter((a) => !isPersonal(a)) });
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

async function startAgain(
  context: Context,
  { id, name }: Container,
  addresses: SavedAddress[],
): Promise<void> {
  context.progress.step(`Starting ${name}`);
  const wanted = addresses.filter(({ isFixed }) => !isFixed);
  await startWithAddresses(context, { wanted, avoided: [], count: 1 }, () =>
    startContainer(context.engine, id),
  );
  context.progress.info(`Started ${name} again.`);
}

export async function restartUserContainers(
  context: Context,
  names: string[],
  how: RestartOptions = {},
): Promise<void> {
  const { engine, progress } = context;
  const { mayBeStopping = false, attachments = [], addresses = [] } = how;
  const found = await Promise.all(names.map((name) => inspectContainer(engine, name)));
  // The engine would take a vanished name as an id prefix.
  const replicas = found.filter((each, at): each is ContainerDetails => each?.name === names[at]);
  for (const name of names) {
    if (!namesOf(replicas).includes(name)) progress.note(removalNote(name, how.target));
  }
  const addressesOf = ({ name }: Container): SavedAddress[] =>
    addresses.filter(({ container }) => container === name);
  const lowest = (replica: Container): number =>
    ipv4Number(addressesOf(replica)[0]?.address ?? '0');
  const inTurn = pLimit(1);
  const restore = async (replica: ContainerDetails): Promise<void> => {
    const { id, name } = replica;
    try {
      if (mayBeStopping) await stopContainer(engine, id);
      // Compose may have started it, with no network, beside the alias.
      await rejoin(context, replica, attachments, replicas);
      if (mayBeStopping || !isActive(replica)) {
        await startAgain(context, replica, addressesOf(replica));
      }
    } catch (error) {
      throw new PortsideError(
        `cannot start ${name} again: ${messageOf(error)}`,
        `Once that is mended, run \`docker start ${name}\`.`,
        PORT_IS_TAKEN.test(messageOf(error)) ? 'PORT_IN_USE' : undefined,
      );
    }
    await reportAddressChanges(context, id, addressesOf(replica));
  };
  // One at a time, from the lowest address up, so that none takes another's.
  await settleAll(
    replicas.sort((a, b) => lowest(a) - lowest(b)).map((each) => inTurn(restore, each)),
  );
}
