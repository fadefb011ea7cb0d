import { inspectContainer, listContainers, untilRemoved } from '../docker/containers';
import type { Context } from '../docker/context';
import { describeHolder, holderState } from '../docker/holder';
import { PortsideError } from '../model/errors';
import { isActive, whyUnstoppable, type Container } from '../model/inventory';
import { isTransfer, isWriter, managedField } from '../model/labels';
import { lockId, withLock } from '../state/locks';
import { withOutage } from '../state/outages';
import type { VolumeInfo } from './entries';

/** The running containers that mount any of these volumes. */
export async function usersOf(
  { engine }: Context,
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
  context: Context,
  containers: Container[],
  work: () => Promise<T>,
): Promise<T> {
  const running = (
    await Promise.all(containers.map(({ id }) => inspectContainer(context.engine, id)))
  ).flatMap((each) => (each && isActive(each) ? each : []));
  for (const container of running) {
    const reason = whyUnstoppable(container);
    if (!reason) continue;
    throw new PortsideError(
      `stopping ${container.name} would destroy it (${reason})`,
      'Stop it yourself first.',
    );
  }
  return withOutage(context, running, () => {
    context.signal.throwIfAborted();
    return work();
  });
}

// A volume has one writer, or any number of readers. A transfer's helper marks the volume as in use. A
// writer's helper lasts exactly as long as it can change the volume, whatever becomes of Portside.

/** Runs `work` with these volumes locked, so that no other process begins a transfer on them meanwhile. */
export function withVolumeLocks<T>(
  context: Context,
  volumes: VolumeInfo[],
  work: () => Promise<T>,
): Promise<T> {
  const ids = volumes.map(({ name }) => lockId('volume', name)).sort();
  return ids.reduce((inner, id) => () => withLock(context, id, inner), work)();
}

async function refuseOtherTransfers(
  context: Context,
  volumes: VolumeInfo[],
  writes: boolean,
): Promise<void> {
  for (const helper of (await listContainers(context.engine)).filter(isTransfer)) {
    const shared = helper.volumes.find(({ name }) => volumes.some((own) => own.name === name));
    if (!shared || !(isWriter(helper) || (writes && !shared.writable))) continue;
    const holder = managedField(helper, 'holder');
    if ((await holderState(context.engine, holder)) !== 'dead') {
      throw new PortsideError(
        `${describeHolder(holder)} is ${shared.writable ? 'writing' : 'reading'} the volume ${shared.name}`,
        shared.writable
          ? 'Let it finish, and try again.'
          : `Let it finish. If it is gone, run \`docker rm ${helper.name}\`.`,
      );
    }
    if (!shared.writable) continue;
    context.progress.step(`Waiting for an earlier restore of ${shared.name} to end`);
    await untilRemoved(context.engine, helper.id, context.signal);
  }
}

/**
 * Calls `begin`, which creates the transfer's helper, under the volumes' locks. Throws if another transfer
 * conflicts.
 */
export function beginTransfer<T>(
  context: Context,
  volumes: VolumeInfo[],
  purpose: 'read' | 'write',
  begin: () => Promise<T>,
): Promise<T> {
  return withVolumeLocks(context, volumes, async () => {
    await refuseOtherTransfers(context, volumes, purpose === 'write');
    return begin();
  });
}
