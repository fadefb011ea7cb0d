import { randomBytes } from 'node:crypto';
import { uploadArchive } from '../engine/archives';
import { removeContainer, stopContainer } from '../engine/containers';
import { createContainer } from '../engine/create';
import { lockId, withLock } from '../engine/locks';
import { putBack, takeDown } from '../engine/take-down';
import { createVolume, removeVolume } from '../engine/volumes';
import { settleAll } from '../model/collections';
import { explain } from '../model/errors';
import { isActive } from '../model/inventory';
import { managedLabels, sidecarLabels } from '../model/labels';
import { PLACEHOLDER, type Attachment, type SessionRecord, type Sidecar } from '../model/session';
import { TLS_FILES, type Origin, type Secrets } from '../model/spec';
import { packFiles } from '../model/tar-header';
import { sessionVolume, type Blueprint } from '../sidecar/layout';
import { secretName, SHARED } from '../sidecar/socat';
import { readyImage, type Context } from './context';
import { launch } from './launch';
import type { SidecarPlan } from './plan';

export interface Change extends SidecarPlan {
  record: SessionRecord;
  origin: Origin;
  secrets: Secrets;
  /** Those to be removed that hold nothing which the new sidecars need. */
  stranded: Sidecar[];
  /** Users' containers to stop, and those that an earlier alias stopped and now lets go. */
  takeDown: string[];
  putBack: string[];
  /** The networks and names that those had. */
  attachments: Attachment[];
  /** Throws if a session that began since the engine was read has the same port or name. */
  refuseRivals?: () => Promise<void>;
  volume: { exists: boolean; needed: boolean };
}

type Undo = () => Promise<unknown>;

interface Created {
  id: string;
  blueprint: Blueprint;
}

async function createSidecar(
  context: Context,
  blueprint: Blueprint,
  origin: Origin,
  undo: Undo[],
): Promise<Created> {
  const { engine, byController = false } = context;
  const name = `portside-${blueprint.session.name}-${blueprint.role}-${randomBytes(3).toString('hex')}`;
  const labels = sidecarLabels(name, { ...blueprint, byController, origin });
  undo.push(() => removeContainer(engine, name));
  const id = await createContainer(engine, blueprint.definition, {
    name,
    labels,
    lifetime: 'session',
  });
  return { id, blueprint };
}

/** Keys go through the engine's API into the session's volume, and nowhere else. */
async function uploadSecrets(
  { engine }: Context,
  { record, secrets }: Change,
  created: Created[],
): Promise<void> {
  const files = TLS_FILES.flatMap((file): [string, string][] =>
    secrets[file] ? [[secretName(record, file), secrets[file]]] : [],
  );
  const holder = created.find(({ blueprint }) => blueprint.definition.mounts?.length);
  if (holder && files.length > 0)
    await uploadArchive(engine, holder.id, SHARED, packFiles(Object.fromEntries(files), 0o600));
}

async function switchOver(
  context: Context,
  change: Change,
  created: Created[],
  undo: Undo[],
): Promise<void> {
  const { engine, signal, progress } = context;
  const displaced = change.remove
    .filter((old) => isActive(old.container) && !change.stranded.includes(old))
    .map(({ container }) => container.id);
  const starting = created.filter(({ blueprint }) => blueprint.role !== PLACEHOLDER);
  const despiteAbort = { ...context, signal: new AbortController().signal };

  signal.throwIfAborted();
  undo.push(() => settleAll(displaced.map((id) => launch(despiteAbort, id))));
  await settleAll(displaced.map((id) => stopContainer(engine, id, 0)));
  undo.push(() => putBack(context, change.takeDown));
  await takeDown(context, change.takeDown, 'the alias stops');

  signal.throwIfAborted();
  progress.step(`Starting ${change.record.name}`);
  undo.push(() => settleAll(starting.map(({ id }) => stopContainer(engine, id, 0))));
  await settleAll(starting.map(({ id }) => launch(context, id)));
  signal.throwIfAborted();
}

/**
 * Carries out a change, or leaves all as it was. The new sidecars exist before anything is stopped
 * and the old ones go last, so the engine always holds a record of what must be put back.
 */
export async function apply(context: Context, change: Change): Promise<void> {
  const { engine, progress } = context;
  const { record, volume, refuseRivals } = change;
  const name = sessionVolume(record.id);
  const undo: Undo[] = [];
  try {
    await readyImage(context);
    if (volume.needed && !volume.exists) {
      undo.push(() => removeVolume(engine, name));
      await createVolume(engine, {
        name,
        labels: managedLabels(name, { type: 'session', id: record.id }),
      });
    }
    const create = async (): Promise<Created[]> => {
      await refuseRivals?.();
      return settleAll(
        change.create.map((each) => createSidecar(context, each, change.origin, undo)),
      );
    };
    // The kernel settles a race for a host port. For a name or a redirect, the first sidecar made does.
    const created = await (refuseRivals ? withLock(context, lockId('claims'), create) : create());
    await uploadSecrets(context, change, created);
    await switchOver(context, change, created, undo);
  } catch (error) {
    for (const step of undo.reverse()) {
      await step().catch((failure: unknown) =>
        progress.note(`Could not undo a step: ${explain(failure)}`),
      );
    }
    throw error;
  }
  try {
    await putBack(context, change.putBack, { attachments: change.attachments });
  } finally {
    await settleAll(change.remove.map(({ container }) => removeContainer(engine, container.id)));
    if (volume.exists && !volume.needed) await removeVolume(engine, name);
  }
}
