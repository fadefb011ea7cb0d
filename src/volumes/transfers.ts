import { addAbortSignal, type Writable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { createGzip } from 'node:zlib';
import type { Engine } from '../docker/client';
import { readInfo } from '../docker/platform';
import { fileError, PortsideError } from '../model/errors';
import { readArchive, writeBackup } from './archive';
import { CHUNK_SIZE, type VolumeInfo } from './entries';
import { readChunks, writeWhole, type Fill } from './files';
import { findLocation, findSource, refuseStray } from './location';
import { chooseVolumes } from './placement';
import { readVolumes } from './read';
import { writeVolumes, type Transfer } from './write';

/** `output` is a path, or a stream such as standard output. */
export async function backUp(
  context: Transfer,
  source: string,
  output: string | Writable,
): Promise<VolumeInfo[]> {
  const { signal, onBytes } = context;
  const location = await findSource(context, source);
  const isPath = typeof output === 'string';
  let fault: unknown;
  const fill: Fill = (stream) =>
    readVolumes(context, location, async (entries) => {
      const tar = writeBackup({ ...location, entries }, onBytes);
      stream.once('error', (error) => (fault = 'syscall' in error ? error : undefined));
      await (isPath && /\.(tar\.gz|tgz)$/i.test(output)
        ? pipeline(tar, createGzip({ chunkSize: CHUNK_SIZE }), stream, { signal })
        : pipeline(tar, stream, { signal }));
    });
  await (isPath ? writeWhole(output, fill) : fill(output)).catch((error: unknown) => {
    const cause = fault ?? error;
    // A failed read comes from the engine, and not from the output file.
    if (!(cause instanceof Error && 'syscall' in cause) || cause.syscall === 'read') throw error;
    throw fileError('write', isPath ? output : 'the output', cause);
  });
  return location.volumes;
}

/** Restores the archive at `path`, or from standard input for `-`. Returns the volumes that were written. */
export async function restore(
  context: Transfer,
  path: string,
  destination: string,
): Promise<VolumeInfo[]> {
  const { signal, progress, strip, replace: mustBeWhole } = context;
  const input = path === '-' && addAbortSignal(signal, process.stdin).on('error', () => undefined);
  const warn = (text: string): void => progress.note(`Warning: ${text}.`);
  const [contents, location] = await Promise.all([
    readArchive(input || readChunks(path), { strip, warn, mustBeWhole }),
    findLocation(context, destination),
  ]);
  if (!location.exists) await refuseStray(destination, contents.sourceNames, context.findProject);
  const written = await writeVolumes(context, contents, location);
  if (!location.exists) progress.note(`${location.name} is a new volume.`);
  return written;
}

export async function copy(
  from: Transfer,
  source: string,
  destination: string,
  engine: Engine,
): Promise<VolumeInfo[]> {
  const to = { ...from, engine };
  const isLocal = engine === from.engine;
  const [whole, target] = await Promise.all([
    findSource(from, source),
    findLocation(to, destination),
  ]);
  const origin = { ...whole, volumes: chooseVolumes(whole.volumes, from.only, 'the source') };
  if (!target.exists) await refuseStray(destination, [], isLocal ? from.findProject : undefined);
  const shared =
    target.exists &&
    target.volumes.find(({ name }) => origin.volumes.some((own) => own.name === name));
  if (shared && (isLocal || (await readInfo(from.engine)).ID === (await readInfo(engine)).ID)) {
    throw new PortsideError(`the volume ${shared.name} is both the source and the destination`);
  }
  return readVolumes(from, origin, (entries) => writeVolumes(to, { ...origin, entries }, target));
}
