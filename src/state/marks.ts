import { ignoreStatus, type Engine } from '../docker/client';
import { removeContainer } from '../docker/containers';
import { createContainer } from '../docker/create';
import {
  createManagedVolume,
  findVolume,
  listManagedVolumes,
  removeVolume,
} from '../docker/volumes';
import { DEFAULT_IMAGE, baseDefinition, imageOf } from '../model/definition';
import type { Container, Volume } from '../model/inventory';
import { managedField, managedLabels } from '../model/labels';
import { recordOf, newSession, type Session } from '../model/session';
import { readRecord, recordFields } from './sidecars';

// A stop mark is an empty, labelled volume, so that the user's stop outlasts the session's sidecars.

/** The user stopped a declared session, so no controller may bring it back. */
export interface StopMark {
  id: string;
  source: string;
  set: string;
  /** The mark lapses when this changes: the labelled container's id, or the spec's fingerprint. */
  version: string;
  /** The stopped session. The first release did not record it. */
  session?: Session;
}

export const markName = (id: string): string => `portside-stopped-${id}`;

/**
 * Creates the anchor: a container that mounts the mark and never starts. `docker volume prune -a` spares a
 * volume that is in use, and `docker container prune` takes only the anchor, which a controller puts back.
 */
export async function anchorMark(
  engine: Engine,
  id: string,
  image: string = DEFAULT_IMAGE,
): Promise<void> {
  const name = markName(id);
  const mounts = [{ volume: name, path: '/mark', readOnly: true }];
  await ignoreStatus(
    [404, 409],
    createContainer(
      engine,
      { ...baseDefinition(image), mounts },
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
  const described = recordFields(recordOf(newSession(session)), origin);
  const fields = { type: 'stopped', id, source, set: set ?? '', version, ...described };
  // Creating a volume that exists would keep its old labels.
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

/** Returns the sessions that have a stop mark. A label's mark has lapsed once its container is gone. */
export async function listStoppedSessions(
  engine: Engine,
  containers: Container[],
): Promise<Session[]> {
  return (await listStopMarks(engine)).flatMap(({ source, version, session }) =>
    session && (source === 'file' || containers.some(({ id }) => id === version)) ? [session] : [],
  );
}

export async function clearStopMark(engine: Engine, id: string): Promise<void> {
  if (!(await findStopMark(engine, id))) return;
  await removeContainer(engine, markName(id));
  await removeVolume(engine, markName(id));
}
