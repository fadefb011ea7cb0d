import { randomBytes } from 'node:crypto';
import { createReadStream } from 'node:fs';
import { open, realpath, rename, rm, stat } from 'node:fs/promises';
import type { Writable } from 'node:stream';
import { codeOf, fileError } from '../model/errors';
import { CHUNK_SIZE } from './entries';

export async function* readChunks(path: string): AsyncGenerator<Buffer> {
  try {
    yield* createReadStream(path, { highWaterMark: CHUNK_SIZE }) as AsyncIterable<Buffer>;
  } catch (error) {
    throw fileError('read', path, error);
  }
}

export type Fill = (output: Writable) => Promise<void>;

/** Rethrows an error unless it means that fsync is unsupported, as in some shared folders. */
function ignoreUnsupported(error: unknown): void {
  if (codeOf(error) !== 'EINVAL' && codeOf(error) !== 'ENOTSUP') throw error;
}

/**
 * Writes a file atomically: it gets its name only once all of it is on disk. A device or a pipe is written
 * directly.
 */
export async function writeWhole(given: string, fill: Fill): Promise<void> {
  const existing = await stat(given).catch(() => undefined);
  if (existing && !existing.isFile()) return fill((await open(given, 'w')).createWriteStream());
  const path = existing ? await realpath(given) : given;
  const partial = `${path}.${randomBytes(4).toString('hex')}.partial`;
  // Volumes often contain secrets.
  const output = (await open(partial, 'wx', 0o600)).createWriteStream({
    highWaterMark: 16 * CHUNK_SIZE,
  });
  try {
    await fill(output).finally(() => output.destroy());
    const file = await open(partial, 'r+');
    await file
      .datasync()
      .catch(ignoreUnsupported)
      .finally(() => file.close());
    await rename(partial, path);
  } catch (error) {
    await rm(partial, { force: true });
    throw error;
  }
}
