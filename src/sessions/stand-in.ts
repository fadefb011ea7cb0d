import { inspectContainer, startContainer, stopContainer } from '../engine/containers';
import { settleAll } from '../model/collections';
import { messageOf, PortsideError } from '../model/errors';
import { isActive } from '../model/inventory';
import type { Context } from './context';

// The only changes that a session makes to a user's container: an alias stops it, and starts it.

export async function takeDown({ engine, progress }: Context, names: string[]): Promise<void> {
  await settleAll(
    names.map(async (name) => {
      progress.step(`Stopping ${name}`);
      await stopContainer(engine, name);
      progress.note(`Stopped ${name}. It starts again when the alias stops.`);
    }),
  );
}

/** `mayBeStopping`: the engine carries on with a stop whose caller was killed, so wait it out. */
export async function putBack(
  { engine, progress }: Context,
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
