import { unless, type Engine } from '../docker/client';
import { removeContainer } from '../docker/containers';
import { createContainer } from '../docker/create';
import { describeHolder, holderContainer, holderState, thisHolder } from '../docker/holder';
import {
  createManagedVolume,
  findVolume,
  listManagedVolumes,
  removeVolume,
} from '../docker/volumes';
import { DEFAULT_IMAGE, idle } from '../model/definition';
import type { Container, Volume } from '../model/inventory';
import { managedField, managedLabels } from '../model/labels';
import { recordOf, unstarted, type Session } from '../model/session';
import { imageOf } from '../model/spec';
import { lockId } from './locks';
import { readRecord, recordFields } from './sidecars';

// Two facts outlast a session's sidecars. Each is kept as an empty, labelled volume.

/** The user stopped a declared session, so no controller may bring it back. */
export interface StopMark {
  id: string;
  source: string;
  set: string;
  /** The mark lapses when this changes: the labelled container's id, or the spec's fingerprint. */
  version: string;
  /** The first release did not record it. */
  session?: Session;
}

export const markName = (id: string): string => `portside-stopped-${id}`;

/**
 * A container that mounts the mark and never starts. `docker volume prune -a` spares a volume that
 * is in use, and `docker container prune` takes only the anchor, which a controller puts back.
 */
export async function anchorMark(
  engine: Engine,
  id: string,
  image: string = DEFAULT_IMAGE,
): Promise<void> {
  const name = markName(id);
  const mounts = [{ volume: name, path: '/mark', readOnly: true }];
  await unless(
    [404, 409],
    createContainer(
      engine,
      { ...idle(image), mounts },
      { name, labels: managedLabels(name, { type: 'anchor' }), lifetime: 'task' },
    ),
  );
}

export async function markStopped(
  engine: Engine,
  session: Session,
  version: string,
): Promise<void> {
  const { id, source, set, origin } = session;
  const name = markName(id);
  const described = recordFields(recordOf(unstarted(session)), origin);
  const fields = { type: 'stopped', id, source, set: set ?? '', version, ...described };
  // An older mark would keep its labels.
  await clearStopMark(engine, id);
  await createManagedVolume(engine, name, fields);
  await anchorMark(engine, id, imageOf(session));
}

function toMark(volume: Volume | undefined): StopMark | undefined {
  const field = (key: string): string => (volume && managedField(volume, key)) ?? '';
  if (!volume || field('type') !== 'stopped') return undefined;
  const record = readRecord(volume);
  const session = record && { ...record.session, origin: record.origin, routes: [], sidecars: [] };
  return {
    id: field('id'),
    source: field('source'),
    set: field('set'),
    version: field('version'),
    session,
  };
}

export async function findStopMark(engine: Engine, id: string): Promise<StopMark | undefined> {
  return toMark(await findVolume(engine, markName(id)));
}

export async function listStopMarks(engine: Engine): Promise<StopMark[]> {
  return (await listManagedVolumes(engine)).flatMap((volume) => toMark(volume) ?? []);
}

export async function clearStopMark(engine: Engine, id: string): Promise<void> {
  if (!(await findStopMark(engine, id))) return;
  await removeContainer(engine, markName(id));
  await removeVolume(engine, markName(id));
}

/** Each controller has a claim of its own, so that one's exit leaves another's standing. */
async function claimName(engine: Engine, set: string): Promise<string> {
  return `portside-controller-${set}-${lockId(await thisHolder(engine))}`;
}

/** The claim that every controller makes, with a file or without. */
export const WHOLE_ENGINE = '';

/** This controller keeps the set true to its file. */
export async function claimSet(engine: Engine, set: string): Promise<void> {
  const [name, holder] = [await claimName(engine, set), await thisHolder(engine)];
  // Making it again would be an event, which wakes every controller.
  if (await findVolume(engine, name)) return;
  const fields = { type: 'claim', set, holder, since: String(Date.now()) };
  await createManagedVolume(engine, name, fields);
}

async function claimsOn(engine: Engine, set: string): Promise<Volume[]> {
  return (await listManagedVolumes(engine)).filter(
    (volume) => managedField(volume, 'type') === 'claim' && managedField(volume, 'set') === set,
  );
}

export async function isClaimed(engine: Engine, set: string): Promise<boolean> {
  return (await claimsOn(engine, set)).length > 0;
}

/** The first release's claim names no holder. A controller that still has it renews it. */
export async function releaseSet(engine: Engine, set: string): Promise<void> {
  const own = await claimName(engine, set);
  for (const claim of await claimsOn(engine, set))
    if (claim.name === own || !managedField(claim, 'holder'))
      await removeVolume(engine, claim.name);
}

export interface RunningController {
  description: string;
  /** One on another machine may have been killed, for all that we can tell. */
  isSeen: boolean;
}

export async function findController(engine: Engine): Promise<RunningController | undefined> {
  const found: RunningController[] = [];
  for (const claim of await claimsOn(engine, WHOLE_ENGINE)) {
    const holder = managedField(claim, 'holder');
    const state = await holderState(engine, holder);
    if (state === 'dead') continue;
    const container = await holderContainer(engine, holder);
    found.push(
      container?.command.includes('controller')
        ? { description: `the controller in the container ${container.name}`, isSeen: true }
        : { description: describeHolder(holder, 'a controller'), isSeen: state !== 'unknown' },
    );
  }
  return found.find(({ isSeen }) => isSeen) ?? found[0];
}

/** A controller that went down with the engine could not withdraw its claims. */
export async function releaseClaimsOf(engine: Engine, { id }: Container): Promise<void> {
  for (const volume of await listManagedVolumes(engine))
    if (managedField(volume, 'type') === 'claim' && managedField(volume, 'holder')?.includes(id))
      await removeVolume(engine, volume.name);
}
