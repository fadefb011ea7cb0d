import { listContainers, untilRemoved } from '../docker/containers';
import { describeHolder, holderState } from '../docker/holder';
import { PortsideError } from '../model/errors';
import { managedField } from '../model/labels';
import { isTransfer, isWriter } from '../model/transfers';
import { lockId, withLock } from '../state/locks';
import type { VolumeInfo } from './entries';
import type { Side } from './location';

// A volume has one writer, or any number of readers. A transfer's helper container is its claim: a
// writer's lasts exactly as long as it can change the volume, whatever becomes of Portside.

/** Nobody else begins a transfer on these volumes during the work. */
export function withVolumeLocks<T>(
  side: Side,
  volumes: VolumeInfo[],
  work: () => Promise<T>,
): Promise<T> {
  const ids = volumes.map(({ name }) => lockId('volume', name)).sort();
  return ids.reduce((inner, id) => () => withLock(side, id, inner), work)();
}

async function refuseRivals(side: Side, volumes: VolumeInfo[], writes: boolean): Promise<void> {
  for (const helper of (await listContainers(side.engine)).filter(isTransfer)) {
    const shared = helper.volumes.find(({ name }) => volumes.some((own) => own.name === name));
    if (!shared || !(isWriter(helper) || (writes && !shared.writable))) continue;
    const holder = managedField(helper, 'holder');
    if ((await holderState(side.engine, holder)) !== 'dead') {
      throw new PortsideError(
        `${describeHolder(holder)} is ${shared.writable ? 'writing' : 'reading'} the volume ${shared.name}`,
        shared.writable
          ? 'Let it finish, and try again.'
          : `Let it finish. If it is gone, run \`docker rm ${helper.name}\`.`,
      );
    }
    if (!shared.writable) continue;
    side.progress.step(`Waiting for an earlier restore of ${shared.name} to end`);
    await untilRemoved(side.engine, helper.id, side.signal);
  }
}

/** `begin` makes the helper, once the volumes are free for it. */
export function takeTurn<T>(
  side: Side,
  volumes: VolumeInfo[],
  purpose: 'read' | 'write',
  begin: () => Promise<T>,
): Promise<T> {
  return withVolumeLocks(side, volumes, async () => {
    await refuseRivals(side, volumes, purpose === 'write');
    return begin();
  });
}
