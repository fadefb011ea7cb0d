import { randomBytes } from 'node:crypto';
import { open, realpath, rename, rm, stat, type FileHandle } from 'node:fs/promises';
import { Writable } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import { CHUNK_SIZE, type Chunks } from '../model/chunks';
import { settleAll } from '../model/collections';
import { codeOf, fileError } from '../model/errors';

export async function* readChunks(path: string): Chunks {
  const chunk = Buffer.allocUnsafeSlow(CHUNK_SIZE);
  let file: FileHandle | undefined;
  try {
    file = await open(path);
    for (let amount; (amount = (await file.read(chunk)).bytesRead) > 0;)
      yield chunk.subarray(0, amount);
  } catch (error) {
    throw fileError('read', path, error);
  } finally {
    await file?.close();
  }
}

export type Fill = (output: Writable) => Promise<void>;

/** Unlike the file's own stream, it leaves the file open however it ends. */
function writerOf(file: FileHandle): Writable {
  return new Writable({
    write: (chunk: Buffer, _encoding, done) => void file.writeFile(chunk).then(() => done(), done),
  });
}

async function flush(file: FileHandle): Promise<void> {
  try {
    await file.datasync();
  } catch (error) {
    // Some shared folders know no flushing.
    if (codeOf(error) !== 'EINVAL' && codeOf(error) !== 'ENOTSUP') throw error;
  }
}

/** Keeps the disk at work during the copy, so that little is left to wait for at its end. */
async function flushThroughout(file: FileHandle, work: Promise<void>): Promise<void> {
  const ended = new AbortController();
  const { signal } = ended;
  const keepFlushing = async (): Promise<void> => {
    while (await sleep(100, true, { signal }).catch(() => false)) await flush(file);
  };
  await settleAll([work.finally(() => ended.abort()), keepFlushing()]);
  await flush(file);
}

/** The file takes its name only when all of it is on disk. A device or a pipe is written as it is. */
export async function writeWhole(given: string, fill: Fill): Promise<void> {
  const existing = await stat(given).catch(() => undefined);
  const isSpecial = existing && !existing.isFile();
  const path = existing && !isSpecial ? await realpath(given) : given;
  const partial = isSpecial ? path : `${path}.${randomBytes(4).toString('hex')}.partial`;
  try {
    // Volumes hold secrets as often as not.
    const file = await open(partial, isSpecial ? 'w' : 'wx', 0o600);
    const filled = fill(writerOf(file));
    await (isSpecial ? filled : flushThroughout(file, filled)).finally(() => file.close());
    if (!isSpecial) await rename(partial, path);
  } catch (error) {
    if (!isSpecial) await rm(partial, { force: true });
    throw error;
  }
}
