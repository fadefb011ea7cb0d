import { addAbortSignal, type Readable, type Writable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { createGzip } from 'node:zlib';
import { readInfo } from '../docker/platform';
import { fileError, PortsideError } from '../model/errors';
import { readArchive, writeBackup } from './archive';
import { CHUNK_SIZE, type VolumeInfo } from './entries';
import { readChunks, writeWhole, type Fill } from './files';
import { findLocation, findSource, refuseStray, type Side } from './location';
import { chooseVolumes } from './placement';
import { readVolumes } from './read';
import { writeVolumes, type WriteOptions } from './write';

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
        for await (const chunk of writeBackup({
          volumes: location.volumes,
          sourceNames: location.targetNames,
          entries,
        })) {
          options.onBytes(chunk.length);
          yield chunk;
        }
      }
      const { signal } = side;
      await (compresses
        ? pipeline(counted, createGzip({ chunkSize: CHUNK_SIZE }), stream, { signal })
        : pipeline(counted, stream, { signal }));
    });
  try {
    await (typeof output === 'string' ? writeWhole(output, fill) : fill(output));
  } catch (error) {
    // Reading is the engine's side.
    if (!(error instanceof Error && 'syscall' in error) || error.syscall === 'read') throw error;
    throw fileError('write', typeof output === 'string' ? output : 'the output', error);
  }
  return location.volumes;
}

export async function restore(
  side: Side,
  input: string | Readable,
  destination: string,
  options: WriteOptions & { strip?: number },
): Promise<VolumeInfo[]> {
  const chunks =
    typeof input === 'string'
      ? readChunks(input)
      : addAbortSignal(side.signal, input).on('error', () => undefined);
  const [contents, location] = await Promise.all([
    readArchive(chunks, {
      strip: options.strip,
      warn: (text) => side.progress.note(`Warning: ${text}.`),
      mustBeWhole: options.replace,
    }),
    findLocation(side, destination),
  ]);
  if (!location.exists) refuseStray(destination, contents.sourceNames, options.project);
  const written = await writeVolumes(side, contents, location, options);
  if (!location.exists) side.progress.note(`${location.name} is a new volume.`);
  return written;
}

export async function copy(
  from: Side,
  source: string,
  to: Side,
  destination: string,
  options: WriteOptions,
): Promise<VolumeInfo[]> {
  const [whole, target] = await Promise.all([
    findSource(from, source),
    findLocation(to, destination),
  ]);
  const origin = { ...whole, volumes: chooseVolumes(whole.volumes, options.only, 'the source') };
  if (!target.exists) refuseStray(destination, [], from === to ? options.project : undefined);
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
    writeVolumes(to, { volumes: origin.volumes, sourceNames: [], entries }, target, options),
  );
}
