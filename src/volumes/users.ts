import { inspectAll, listContainers } from '../docker/containers';
import { PortsideError } from '../model/errors';
import { isActive, whyUnstoppable, type Container } from '../model/inventory';
import { withOutage } from '../state/outages';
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

export async function whileStopped<T>(
  side: Side,
  containers: Container[],
  work: () => Promise<T>,
): Promise<T> {
  const running = (await inspectAll(side.engine, containers)).filter(isActive);
  for (const container of running) {
    const reason = whyUnstoppable(container);
    if (!reason) continue;
    throw new PortsideError(
      `stopping ${container.name} would destroy it (${reason})`,
      'Stop it yourself first.',
    );
  }
  return withOutage(side, running, () => {
    side.signal.throwIfAborted();
    return work();
  });
}
