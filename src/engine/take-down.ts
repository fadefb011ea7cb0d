import { settleAll } from '../model/collections';
import { messageOf, PortsideError } from '../model/errors';
import { isActive } from '../model/inventory';
import type { Reporting } from './client';
import { inspectContainer, startContainer, stopContainer } from './containers';

// The only changes that Portside makes to a user's container: it stops it, and starts it again.

export const LONGEST_STOP_MS = 120_000;

export async function takeDown(
  { engine, progress }: Reporting,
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

/** `mayBeStopping`: the engine carries on with a stop whose caller was killed, so wait it out. */
export async function putBack(
  { engine, progress }: Reporting,
  names: string[],
  mayBeStopping: boolean = false,
): Promise<void> {
  await settleAll(
    names.map(async (name) => {
      const container = await inspectContainer(engine, name);
      // The engine would take a vanished name as an id prefix.
      if (container?.name !== name || (isActive(container) && !mayBeStopping)) return;
      progress.step(`Starting ${name}`);
      try {
        if (mayBeStopping) await stopContainer(engine, container.id);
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
