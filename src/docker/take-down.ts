import { settleAll } from '../model/collections';
import { messageOf, PortsideError } from '../model/errors';
import { isActive, type ContainerDetails } from '../model/inventory';
import type { Attachment } from '../model/session';
import { inspectContainer, startContainer, stopContainer } from './containers';
import type { Context } from './context';
import { joinNetwork } from './networks';

// The only changes that Portside makes to a user's container: it stops it, and starts it as it was.

export const LONGEST_STOP_MS = 120_000;

export async function takeDown(
  { engine, progress }: Context,
  names: string[],
  until: string,
): Promise<void> {
  await settleAll(
    names.map(async (name) => {
      progress.step(`Stopping ${name}`);
      await stopContainer(engine, name);
      progress.note(`Stopped ${name}. It starts again when ${until}.`);
    }),
  );
}

export interface Return {
  /** The engine carries on with a stop whose caller was killed, so wait it out. */
  mayBeStopping?: boolean;
  /** The networks and names that the containers had between them. */
  attachments?: Attachment[];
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

export async function putBack(
  context: Context,
  names: string[],
  { mayBeStopping = false, attachments = [] }: Return = {},
): Promise<void> {
  const { engine, progress } = context;
  const found = await Promise.all(names.map((name) => inspectContainer(engine, name)));
  // The engine would take a vanished name as an id prefix.
  const replicas = found.filter((each, at): each is ContainerDetails => each?.name === names[at]);
  await settleAll(
    replicas.map(async (container) => {
      const { name } = container;
      if (isActive(container) && !mayBeStopping) {
        // Compose may have started it, with no network, beside the alias.
        return rejoin(context, container, attachments, replicas);
      }
      progress.step(`Starting ${name}`);
      try {
        if (mayBeStopping) await stopContainer(engine, container.id);
        await rejoin(context, container, attachments, replicas);
        await startContainer(engine, container.id);
      } catch (error) {
        throw new PortsideError(
          `cannot start ${name} again: ${messageOf(error)}`,
          `Once that is mended, run \`docker start ${name}\`.`,
        );
      }
      progress.note(`Started ${name} again.`);
    }),
  );
}
