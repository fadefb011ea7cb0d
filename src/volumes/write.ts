import { Readable } from 'node:stream';
import { uploadArchive } from '../docker/archives';
import { EngineError } from '../docker/client';
import { createVolume, findVolume, removeVolume } from '../docker/volumes';
import { PortsideError } from '../model/errors';
import type { ComposeFile, Container } from '../model/inventory';
import { END_OF_TAR } from '../model/tar-header';
import { some } from '../model/text';
import { packEntries, STAGE, type Contents, type VolumeEntry, type VolumeInfo } from './entries';
import type { Location, Side } from './location';
import { linkGuard, placeContents, type Placement } from './placement';
import { holdsData, startStage, type Stage } from './stage';
import { takeTurn, withVolumeLocks } from './turns';
import { usersOf, whileStopped } from './users';

export interface WriteOptions {
  replace?: boolean;
  stop?: boolean;
  only?: string;
  /** The Compose project of the folder that the command runs in. */
  project?: ComposeFile;
  onBytes(amount: number): void;
}

async function upload(
  side: Side,
  stage: Stage,
  entries: AsyncIterable<VolumeEntry>,
  options: WriteOptions,
): Promise<void> {
  let fault: unknown;
  async function* tar(): AsyncGenerator<Buffer> {
    try {
      for await (const chunk of packEntries(entries, (index) => `volumes/${index}/${STAGE}/new`)) {
        options.onBytes(chunk.length);
        yield chunk;
        stage.noteWritten(chunk.length);
      }
      yield END_OF_TAR;
    } catch (error) {
      // Ending the upload, rather than breaking it, lets us wait until the engine has stopped writing.
      fault = error;
    }
  }
  const done = new AbortController();
  const signal = AbortSignal.any([side.signal, done.signal]);
  try {
    await uploadArchive(
      side.engine,
      stage.helper.id,
      '/',
      Readable.from(tar(), { objectMode: false, signal }),
    );
  } catch (error) {
    side.signal.throwIfAborted();
    const isFull =
      error instanceof EngineError && /no space left|quota exceeded/i.test(error.message);
    fault ??= isFull
      ? new PortsideError(
          'the disk is full',
          'The old data is whole. There must be room for the old and the new.',
        )
      : error;
  } finally {
    done.abort();
  }
  if (fault) throw fault as Error;
}

async function fill(
  side: Side,
  stage: Stage,
  contents: Contents,
  placement: Placement,
  options: WriteOptions,
  users: Container[],
): Promise<VolumeInfo[]> {
  const { volumes } = placement;
  const filled = await stage.open();
  const touched = new Set<number>();
  const touch = (index: number): void => {
    if (filled.includes(index) && !options.replace) throw holdsData(volumes[index]);
    touched.add(index);
  };
  if (placement.isExact) volumes.forEach((_, index) => touch(index));

  const guard = linkGuard();
  const early: VolumeEntry[] = [];
  let count = 0;
  async function* placed(): AsyncGenerator<VolumeEntry> {
    for await (const given of contents.entries) {
      const entry = placement.place(given);
      if (!entry) continue;
      guard(entry);
      touch(entry.volume);
      if (entry.header.mtime < 0) early.push(entry);
      count++;
      yield entry;
    }
    if (count === 0)
      throw new PortsideError('the archive holds nothing to restore', 'Nothing was changed.');
  }
  await whileStopped(side, users, async () => {
    await upload(side, stage, placed(), options);
    side.signal.throwIfAborted();
    for (const entry of early) stage.setTime(entry);
    side.progress.step('Swapping the new data in');
    await stage.commit([...touched], options.replace ?? false);
  });
  return volumes.filter((_, index) => touched.has(index));
}

/** Puts contents into volumes. Nothing old is touched until all of the new is there and checked. */
export async function writeVolumes(
  side: Side,
  contents: Contents,
  destination: Location,
  options: WriteOptions,
): Promise<VolumeInfo[]> {
  const { engine } = side;
  const placement = placeContents(contents, destination, options.only);
  const { volumes } = placement;
  await side.image();
  const [stage, users, isNew] = await takeTurn(side, volumes, 'write', async () => {
    const running = await usersOf(side, volumes, false);
    if (running.length > 0 && !options.stop) {
      throw new PortsideError(
        `${destination.name} is in use by ${some(running.map(({ name }) => name))}`,
        'Add --stop to stop them for the time, or stop them yourself.',
      );
    }
    const makes = !destination.exists && !(await findVolume(engine, destination.name));
    if (makes) await createVolume(engine, { name: destination.name, labels: {} });
    try {
      return [await startStage(side, volumes), running, makes] as const;
    } catch (error) {
      if (makes) await removeVolume(engine, destination.name);
      throw error;
    }
  });
  const written = await fill(side, stage, contents, placement, options, users).catch(
    async (error: unknown) => {
      // Under the lock, or the volume that goes could be one that another restore has filled.
      await withVolumeLocks(
        { ...side, signal: new AbortController().signal },
        isNew ? volumes : [],
        async () => {
          await stage.close();
          if (isNew) await removeVolume(engine, destination.name);
        },
      );
      throw error;
    },
  );
  await stage.close();
  return written;
}
