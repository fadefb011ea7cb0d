import { randomBytes } from 'node:crypto';
import { writeFileSync } from 'node:fs';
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

/** Writes in this thread: the page cache takes a chunk sooner than another thread wakes. */
function writerOf({ fd }: FileHandle): Writable {
  return new Writable({
    write(chunk: Buffer, _encoding, done) {
      try {
        writeFileSync(fd, chunk);
        done();
      } catch (error) {
        done(error as Error);
      }
    },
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
  if (existing && !existing.isFile()) return fill((await open(given, 'w')).createWriteStream());
  const path = existing ? await realpath(given) : given;
  const partial = `${path}.${randomBytes(4).toString('hex')}.partial`;
  // Volumes hold secrets as often as not.
  const file = await open(partial, 'wx', 0o600);
  const writer = writerOf(file);
  try {
    await flushThroughout(file, fill(writer)).finally(() => {
      // A late write must not reach whatever gets the descriptor next.
      writer.destroy();
      return file.close();
    });
    await rename(partial, path);
  } catch (error) {
    await rm(partial, { force: true });
    throw error;
  }
}
