import {
  inspectContainer,
  listContainers,
  startContainer,
  stopContainer,
} from '../engine/containers';
import { settleAll } from '../model/collections';
import { PortsideError } from '../model/errors';
import { isActive, type Container } from '../model/inventory';
import type { VolumeInfo } from './entries';
import type { Side } from './location';

/** The running containers that mount any of these volumes. */
export async function usersOf(
  { engine }: Side,
  volumes: VolumeInfo[],
  onlyWriters: boolean,
): Promise<Container[]> {
  return (await listContainers(engine)).filter(
    (container) =>
      isActive(container) &&
      container.volumes.some(
        (mount) =>
          (mount.writable || !onlyWriters) && volumes.some(({ name }) => name === mount.name),
      ),
  );
}

/** Stops the containers for the work, and starts them again whatever happens. */
export async function whileStopped<T>(
  { engine, progress, signal }: Side,
  containers: Container[],
  work: () => Promise<T>,
): Promise<T> {
  for (const { id, name, labels } of containers) {
    if ((await inspectContainer(engine, id))?.autoRemove || 'com.docker.swarm.task.id' in labels) {
      throw new PortsideError(
        `stopping ${name} would destroy it, as it runs with --rm or as a Swarm task`,
        'Stop it yourself first.',
      );
    }
  }
  try {
    await settleAll(
      containers.map(async ({ id, name }) => {
        progress.step(`Stopping ${name}`);
        await stopContainer(engine, id);
        progress.note(`Stopped ${name}.`);
      }),
    );
    signal.throwIfAborted();
    return await work();
  } finally {
    await settleAll(
      containers.map(async ({ id, name }) => {
        await startContainer(engine, id);
        progress.note(`Started ${name} again.`);
      }),
    );
  }
}
