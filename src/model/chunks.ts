import { addAbortSignal, type Writable } from 'node:stream';
import { finished } from 'node:stream/promises';

/**
 * Bytes on loan: a chunk is overwritten once the next is asked for, so copy what you keep. Fresh
 * memory for each chunk would cost a volume's transfer more than its checksum does.
 */
export type Chunks = AsyncIterable<Buffer>;

/** Few calls, and still within the processor's cache. */
export const CHUNK_SIZE = 256 * 1024;

/** For a reader that keeps chunks, as any stream does. */
export async function* copied(chunks: Chunks): AsyncGenerator<Buffer> {
  for await (const chunk of chunks) yield Buffer.from(chunk);
}

/** Like `pipeline`, but each chunk is written in full before the next is taken. */
export async function pour(chunks: Chunks, sink: Writable, signal: AbortSignal): Promise<void> {
  const writeAll = async (): Promise<void> => {
    for await (const chunk of chunks) {
      await new Promise<void>((resolve, reject) => {
        sink.write(chunk, (error) => (error ? reject(error) : resolve()));
      });
    }
    sink.end();
  };
  await Promise.all([finished(addAbortSignal(signal, sink), { readable: false }), writeAll()]);
}
