import type { Engine } from '../engine/client';
import { createVolume, findVolume, listManagedVolumes, removeVolume } from '../engine/volumes';
import { managedField, managedLabels } from '../model/labels';
import { sessionId, type Identity } from '../model/spec';

// Two facts outlast a session's sidecars. Each is kept as an empty, labelled volume.

/** The user stopped a declared session, so no controller may bring it back. */
export interface StopMark {
  id: string;
  source: string;
  set: string;
  /** The mark lapses when this changes: the labelled container's id, or the spec's fingerprint. */
  version: string;
}

const stopVolume = (id: string): string => `portside-stopped-${id}`;
const claimVolume = (set: string): string => `portside-controller-${set}`;

export async function markStopped(
  engine: Engine,
  identity: Identity,
  version: string,
): Promise<void> {
  const id = sessionId(identity);
  const name = stopVolume(id);
  const fields = { type: 'stopped', id, source: identity.source, set: identity.set ?? '', version };
  await createVolume(engine, { name, labels: managedLabels(name, fields) });
}

export async function isMarkedStopped(engine: Engine, id: string): Promise<boolean> {
  return (await findVolume(engine, stopVolume(id))) !== undefined;
}

export async function listStopMarks(engine: Engine): Promise<StopMark[]> {
  return (await listManagedVolumes(engine)).flatMap((volume) => {
    const field = (key: string): string => managedField(volume, key) ?? '';
    if (field('type') !== 'stopped') return [];
    return [
      { id: field('id'), source: field('source'), set: field('set'), version: field('version') },
    ];
  });
}

export function clearStopMark(engine: Engine, id: string): Promise<void> {
  return removeVolume(engine, stopVolume(id));
}

/** A controller keeps this set true to its file. */
export function claimSet(engine: Engine, set: string): Promise<void> {
  const name = claimVolume(set);
  return createVolume(engine, { name, labels: managedLabels(name, { type: 'claim', set }) });
}

export async function isClaimed(engine: Engine, set: string): Promise<boolean> {
  return (await findVolume(engine, claimVolume(set))) !== undefined;
}

export function releaseSet(engine: Engine, set: string): Promise<void> {
  return removeVolume(engine, claimVolume(set));
}
