import { Readable } from 'node:stream';
import { withoutAbort, type Context } from '../docker/context';
import { ensureImage } from '../docker/images';
import { uploadArchive } from '../docker/streams';
import { createVolume, findVolume, removeVolume } from '../docker/volumes';
import { messageOf, PortsideError } from '../model/errors';
import { END_OF_TAR } from '../tar/header';
import { damaged } from '../tar/reader';
import { namesOf } from '../util/collections';
import { formatList } from '../util/text';
import { packEntries, STAGE, type Contents, type VolumeEntry, type VolumeInfo } from './entries';
import type { FindProject, Location } from './location';
import { linkGuard, placeContents, type Placement } from './placement';
import { notEmptyError, startStage, type Stage } from './stage';
import { beginTransfer, usersOf, whileStopped, withVolumeLocks } from './users';

/** A transfer's engine, and what the user asked of it. */
export interface Transfer extends Context {
  replace?: boolean;
  stop?: boolean;
  only?: string;
  findProject: FindProject;
  strip?: number;
  onBytes: (amount: number) => void;
}

/** Sends all the entries to the stage, or throws once the engine has stopped writing. */
async function upload(context: Context, stage: Stage, tar: AsyncIterable<Buffer>): Promise<void> {
  let fault: unknown;
  async function* ended(): AsyncGenerator<Buffer> {
    try {
      yield* tar;
      yield END_OF_TAR;
    } catch (error) {
      // Ending the upload, rather than breaking it, lets us wait until the engine has stopped writing.
      fault = error;
    }
  }
  const body = Readable.from(ended(), { objectMode: false, signal: context.signal });
  await uploadArchive(context.engine, stage.helper.id, '/', body).catch((error: unknown) => {
    const hint = 'The old data is whole. There must be room for the old and the new.';
    const isFull = /no space left|quota exceeded/i.test(messageOf(error));
    fault ??= isFull ? new PortsideError('the disk is full', hint) : error;
  });
  body.destroy();
  context.signal.throwIfAborted();
  if (fault) throw fault as Error;
}

/** Checks each entry on its way to the stage, and keeps what the swap must know. */
class StagedEntries {
  readonly touched = new Set<number>();
  readonly before1970: VolumeEntry[] = [];

  /** `kept` has the indexes of the volumes whose data must not be replaced. */
  constructor(
    private readonly placement: Placement,
    private readonly kept: number[],
  ) {
    if (placement.isExact) placement.volumes.forEach((_, index) => this.touch(index));
  }

  private touch(index: number): void {
    if (this.kept.includes(index)) throw notEmptyError(this.placement.volumes[index]);
    this.touched.add(index);
  }

  async *placed({ entries }: Contents): AsyncGenerator<VolumeEntry> {
    const guard = linkGuard();
    let last: VolumeEntry | undefined;
    for await (const given of entries) {
      const entry = this.placement.place(given);
      if (!entry) continue;
      guard(entry);
      this.touch(entry.volume);
      if (entry.header.mtime < 0) this.before1970.push(entry);
      yield (last = entry);
    }
    if (!last) throw damaged('holds nothing to restore');
  }
}

/**
 * Writes contents into volumes, and returns those volumes. The old data stays until all new data is there
 * and checked.
 */
export async function writeVolumes(
  context: Transfer,
  contents: Contents,
  destination: Location,
): Promise<VolumeInfo[]> {
  const { engine } = context;
  const placement = placeContents(contents, destination, context.only);
  const { volumes } = placement;
  await ensureImage(context);
  const [stage, users, isNew] = await beginTransfer(context, volumes, 'write', async () => {
    const running = await usersOf(context, volumes, false);
    if (running.length > 0 && !context.stop) {
      throw new PortsideError(
        `${destination.name} is in use by ${formatList(namesOf(running))}`,
        'Add --stop to stop them for the time, or stop them yourself.',
      );
    }
    const mustCreate = !destination.exists && !(await findVolume(engine, destination.name));
    if (mustCreate) await createVolume(engine, { name: destination.name, labels: {} });
    try {
      return [await startStage(context, volumes), running, mustCreate] as const;
    } catch (error) {
      if (mustCreate) await removeVolume(engine, destination.name);
      throw error;
    }
  });
  let filling: StagedEntries;
  try {
    const filled = await stage.open();
    filling = new StagedEntries(placement, context.replace ? [] : filled);
    const tar = packEntries(
      filling.placed(contents),
      (index) => `volumes/${index}/${STAGE}/new`,
      context.onBytes,
    );
    await whileStopped(context, users, async () => {
      await upload(context, stage, tar);
      for (const entry of filling.before1970) stage.setTime(entry);
      context.progress.step('Swapping the new data in');
      await stage.commit([...filling.touched], context.replace ?? false);
    });
  } catch (error) {
    // A new volume is removed under its lock, or another restore could fill it just before it is removed.
    await withVolumeLocks(withoutAbort(context), isNew ? volumes : [], async () => {
      await stage.close();
      if (isNew) await removeVolume(engine, destination.name);
    });
    throw error;
  }
  await stage.close();
  return volumes.filter((_, index) => filling.touched.has(index));
}
