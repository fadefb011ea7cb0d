import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { pipeline, Readable } from 'node:stream';
import { text } from 'node:stream/consumers';
import { createGunzip } from 'node:zlib';
import { codeOf, messageOf, PortsideError } from '../model/errors';
import { BLOCK, decodeHeader } from '../tar/header';
import { damaged } from '../tar/reader';
import { CHUNK_SIZE } from './entries';

/** The formats that an external program decompresses, as in tar, each with its magic bytes in hex. */
const PROGRAMS = { bzip2: /^425a683/, xz: /^fd377a585a00/, zstd: /^(28b52ffd|5.2a4d18)/ };

async function* gunzipped(source: Readable): AsyncGenerator<Buffer> {
  try {
    yield* pipeline(
      source,
      createGunzip({ chunkSize: CHUNK_SIZE }),
      () => undefined,
    ) as AsyncIterable<Buffer>;
  } catch (error) {
    if (!codeOf(error)?.startsWith('Z_')) throw error;
    throw damaged(
      codeOf(error) === 'Z_BUF_ERROR' ? 'is cut short' : `is corrupt: ${messageOf(error)}`,
    );
  }
}

async function* through(program: string, source: Readable): AsyncGenerator<Buffer> {
  const child = spawn(program, ['-d', '-c']);
  await once(child, 'spawn').catch(() => {
    const hint = `Install ${program}, or unpack the archive to a plain .tar elsewhere.`;
    throw new PortsideError(`the archive is in ${program}'s format, and that cannot be run`, hint);
  });
  const ended = Promise.all([once(child, 'close'), text(child.stderr)]);
  let fault: Error | undefined;
  source.on('error', (error) => {
    fault = error;
    child.kill();
  });
  source.pipe(child.stdin.on('error', () => undefined));
  try {
    yield* child.stdout as AsyncIterable<Buffer>;
    const [[status], complaint] = (await ended) as [unknown[], string];
    if (fault) throw fault;
    if (status !== 0) {
      throw damaged(`is corrupt or cut short: ${complaint.trim().split('\n')[0] ?? ''}`);
    }
  } finally {
    child.kill();
  }
}

/** Yields an archive decompressed. The format is detected from the content, since standard input has no name. */
export async function* uncompressed(source: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
  const chunks = source[Symbol.asyncIterator]();
  let head: Buffer = Buffer.alloc(0);
  for (let next; head.length < BLOCK && !(next = await chunks.next()).done;) {
    head = Buffer.concat([head, next.value]);
  }
  const whole = (async function* (): AsyncGenerator<Buffer> {
    yield head;
    yield* { [Symbol.asyncIterator]: () => chunks };
  })();
  // A plain tar begins with a file's name, which may be anything.
  const magic = decodeHeader(head) ? '' : head.toString('hex', 0, 6);
  const [program] = Object.entries(PROGRAMS).find(([, pattern]) => pattern.test(magic)) ?? [];
  if (program) yield* through(program, Readable.from(whole));
  else yield* magic.startsWith('1f8b') ? gunzipped(Readable.from(whole)) : whole;
}
