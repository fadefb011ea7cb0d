import { connect } from 'node:net';
import { addAbortSignal, Readable, type Writable } from 'node:stream';
import { CHUNK_SIZE, pour, type Chunks } from '../model/chunks';
import type { Engine } from './client';
import { asReadable } from './streams';

/** Sends a request, and reads the answer into one buffer again and again. */
async function* exchange(path: string, request: string, signal: AbortSignal): Chunks {
  const whole = Buffer.allocUnsafeSlow(CHUNK_SIZE);
  let filled = 0;
  let wake = (): void => undefined;
  const onread = {
    buffer: (): Buffer => whole.subarray(filled % CHUNK_SIZE),
    // False pauses the socket.
    callback: (amount: number): boolean => {
      filled += amount;
      if (filled === CHUNK_SIZE) wake();
      return filled < CHUNK_SIZE;
    },
  };
  const socket = addAbortSignal(signal, connect({ path, onread }));
  socket.on('error', () => undefined).on('close', () => wake());
  socket.write(request);
  try {
    do {
      filled = 0;
      socket.resume();
      if (!socket.closed) await new Promise<void>((resolve) => (wake = resolve));
      if (socket.errored) throw socket.errored;
      yield whole.subarray(0, filled);
    } while (filled === CHUNK_SIZE);
  } finally {
    socket.destroy();
  }
}

/** Where the body starts, if the answer is a success with nothing to decode. */
function plainBodyStart(answer: Buffer): number | undefined {
  const end = answer.indexOf('\r\n\r\n');
  const head = answer.toString('latin1', 0, Math.max(end, 0));
  const isPlain = /^HTTP\/1\.[01] 200 /.test(head) && !/^(transfer|content)-encoding:/im.test(head);
  return isPlain ? end + 4 : undefined;
}

/**
 * A container's folder as tar. A cut shows only in the tar's missing end marker.
 *
 * Node's HTTP client takes fresh memory for each 32 KiB, which slows a download by a third.
 * So a local socket is asked in HTTP/1.0, whose body has no framing. Any other answer than a plain
 * success is asked for again through dockerode, which knows what to make of it.
 */
export async function* downloadArchive(
  { docker, socketPath }: Engine,
  id: string,
  path: string,
  signal: AbortSignal,
): Chunks {
  if (socketPath) {
    const url = `/containers/${id}/archive?path=${encodeURIComponent(path)}`;
    let start: number | undefined;
    try {
      const request = `GET ${url} HTTP/1.0\r\nHost: docker\r\n\r\n`;
      for await (const chunk of exchange(socketPath, request, signal)) {
        start ??= plainBodyStart(chunk);
        if (start === undefined) break;
        yield chunk.subarray(start);
        start = 0;
      }
    } catch (error) {
      if (start !== undefined || signal.aborted) throw error;
    }
    if (start !== undefined) return;
  }
  yield* addAbortSignal(signal, asReadable(await docker.getContainer(id).getArchive({ path })));
}

/** dockerode calls `pipe` with its request. A stream's own would read ahead, and spoil the chunks. */
function asBody(chunks: Chunks, signal: AbortSignal): Readable {
  const body = new Readable();
  const pipe = (request: Writable): void =>
    void pour(chunks, request, signal).catch((error: unknown) => body.destroy(error as Error));
  return Object.assign(body, { pipe });
}

export async function uploadArchive(
  { docker }: Engine,
  id: string,
  path: string,
  tar: Buffer | { chunks: Chunks; signal: AbortSignal },
): Promise<void> {
  const body = Buffer.isBuffer(tar) ? tar : asBody(tar.chunks, tar.signal);
  await docker.getContainer(id).putArchive(body, { path });
}
