import { addAbortSignal, type Readable } from 'node:stream';
import { codeOf } from '../model/errors';
import type { Engine } from './client';
import { asReadable } from './streams';

/** A container's folder as tar. A cut shows only in the tar's missing end marker. */
export async function* downloadArchive(
  { docker }: Engine,
  id: string,
  path: string,
  signal: AbortSignal,
): AsyncGenerator<Buffer> {
  const tar = asReadable(await docker.getContainer(id).getArchive({ path }));
  try {
    yield* addAbortSignal(signal, tar) as AsyncIterable<Buffer>;
  } catch (error) {
    if (codeOf(error) !== 'ECONNRESET') throw error;
  }
}

export async function uploadArchive(
  { docker }: Engine,
  id: string,
  path: string,
  tar: Buffer | Readable,
): Promise<void> {
  await docker.getContainer(id).putArchive(tar, { path });
}
