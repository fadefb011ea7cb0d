import { randomBytes } from 'node:crypto';
import { open, realpath, rename, rm, stat } from 'node:fs/promises';
import type { Readable, Writable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { createGzip } from 'node:zlib';
import { readInfo } from '../engine/platform';
import { codeOf, fileError, PortsideError } from '../model/errors';
import { readArchive, writeBackup } from './archive';
import type { VolumeInfo } from './entries';
import { findLocation, findSource, type Side } from './location';
import { readVolumes } from './read';
import { writeVolumes, type WriteOptions } from './write';

type Fill = (output: Writable) => Promise<void>;

/** The file appears under its name only when complete. A device or a pipe is written as it is. */
async function writeWhole(given: string, fill: Fill): Promise<void> {
  const existing = await stat(given).catch(() => undefined);
  const isSpecial = existing && !existing.isFile();
  const path = existing && !isSpecial ? await realpath(given) : given;
  const partial = isSpecial ? path : `${path}.${randomBytes(4).toString('hex')}.partial`;
  try {
    // Volumes hold secrets as often as not. An older backup is given up only for one that is on disk.
    const file = await open(partial, isSpecial ? 'w' : 'wx', 0o600);
    const stream = file.createWriteStream({
      highWaterMark: 4 * 1024 * 1024,
      flush: existing?.isFile(),
    });
    await fill(stream).finally(() => stream.destroy());
    if (!isSpecial) await rename(partial, path);
  } catch (error) {
    if (!isSpecial) await rm(partial, { force: true });
    throw error instanceof Error && 'syscall' in error && codeOf(error) !== 'ECONNRESET'
      ? fileError('write', given, error)
      : error;
  }
}

export interface BackupOptions extends Pick<WriteOptions, 'stop' | 'onBytes'> {
  /** A path, or a stream such as standard output. */
  output: string | Writable;
}

export async function backUp(
  side: Side,
  source: string,
  options: BackupOptions,
): Promise<VolumeInfo[]> {
  const { output, stop = false } = options;
  const location = await findSource(side, source);
  const compresses = typeof output === 'string' && /\.(tar\.gz|tgz)$/i.test(output);
  const fill: Fill = (stream) =>
    readVolumes(side, location, stop, async (entries) => {
      async function* counted(): AsyncGenerator<Buffer> {
        for await (const batch of writeBackup(location.volumes, entries)) {
          options.onBytes(batch.length);
          yield batch;
        }
      }
      const { signal } = side;
      await (compresses
        ? pipeline(counted, createGzip({ chunkSize: 256 * 1024 }), stream, { signal })
        : pipeline(counted, stream, { signal }));
    });
  await (typeof output === 'string' ? writeWhole(output, fill) : fill(output));
  return location.volumes;
}

export async function restore(
  side: Side,
  input: Readable,
  destination: string,
  options: WriteOptions & { strip?: number },
): Promise<VolumeInfo[]> {
  const [contents, location] = await Promise.all([
    readArchive(input, options.strip),
    findLocation(side, destination),
  ]);
  return writeVolumes(side, contents, location, options);
}

export async function copy(
  from: Side,
  source: string,
  to: Side,
  destination: string,
  options: WriteOptions,
): Promise<VolumeInfo[]> {
  const [origin, target] = await Promise.all([
    findSource(from, source),
    findLocation(to, destination),
  ]);
  const shared = origin.volumes.find(
    ({ name }) => target.exists && target.volumes.some((volume) => volume.name === name),
  );
  if (
    shared &&
    (from === to || (await readInfo(from.engine)).ID === (await readInfo(to.engine)).ID)
  ) {
    throw new PortsideError(`the volume ${shared.name} is both the source and the destination`);
  }
  return readVolumes(from, origin, options.stop ?? false, (entries) =>
    writeVolumes(to, { volumes: origin.volumes, entries }, target, options),
  );
}
