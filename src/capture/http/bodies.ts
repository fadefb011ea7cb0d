// Keeps and decodes bodies, in bounded memory.
import type { Transform } from 'node:stream';
import { constants, createBrotliDecompress, createInflateRaw, createUnzip } from 'node:zlib';
import { headerOf, type Message } from './message';
import { decodeZstd } from './zstd';

/** The most that is kept of one body, both as it was sent and decoded. */
export const BODY_LIMIT = 1024 * 1024;
/** The limit on the total size of the bodies that are kept at one time. */
const MAX_KEPT_BYTES = 32 * 1024 * 1024;

export interface Body {
  data: Buffer;
  /** The body was longer than `data`. */
  isCut: boolean;
  /** `data` is still compressed, since it could not be decoded. */
  isEncoded?: boolean;
}

/** Returns a decoder that also accepts a body which was cut short, or undefined for an unknown encoding. */
function decoderFor(encoding: string, start: Buffer): Transform | undefined {
  if (encoding === 'br') {
    return createBrotliDecompress({ finishFlush: constants.BROTLI_OPERATION_FLUSH });
  }
  const options = { finishFlush: constants.Z_SYNC_FLUSH };
  // Some servers send `deflate` without its zlib header.
  const hasHeader =
    start.length >= 2 && (start.readUInt8() & 15) === 8 && start.readUInt16BE() % 31 === 0;
  if (encoding === 'deflate' && !hasHeader) return createInflateRaw(options);
  return ['gzip', 'x-gzip', 'deflate'].includes(encoding) ? createUnzip(options) : undefined;
}

/** Decompresses a body up to `limit` bytes, so that one which inflates a thousandfold cannot fill the memory. */
async function decode(body: Body, encoding: string, limit: number): Promise<Body> {
  if (encoding === 'zstd') {
    const decoded = decodeZstd(body.data, limit);
    if (!decoded) return { ...body, isEncoded: true };
    return { data: decoded.data, isCut: body.isCut || decoded.isCut };
  }
  const decoder = decoderFor(encoding, body.data);
  if (!decoder) return { ...body, isEncoded: true };
  const pieces: Buffer[] = [];
  let size = 0;
  try {
    for await (const piece of decoder.end(body.data) as AsyncIterable<Buffer>) {
      pieces.push(piece);
      size += piece.length;
      if (size > limit) break;
    }
  } catch {
    return { ...body, isEncoded: true };
  }
  return { data: Buffer.concat(pieces, Math.min(size, limit)), isCut: body.isCut || size > limit };
}

export function encodingOf(message: Message): string | undefined {
  const encoding = headerOf(message, 'content-encoding')?.toLowerCase();
  return encoding === 'identity' ? undefined : encoding;
}

export class Bodies {
  private readonly kept = new Map<Message, { pieces: Buffer[]; size: number; isCut: boolean }>();
  private size = 0;

  constructor(private readonly limit: number) {}

  get keptBytes(): number {
    return this.size;
  }

  add(message: Message, data: Buffer): void {
    const body = this.kept.get(message) ?? { pieces: [], size: 0, isCut: false };
    this.kept.set(message, body);
    if (body.isCut) return;
    // A copy frees the large buffer that the piece is a slice of.
    const piece = Buffer.from(
      data.subarray(0, Math.min(this.limit - body.size, MAX_KEPT_BYTES - this.size)),
    );
    body.pieces.push(piece);
    body.size += piece.length;
    body.isCut = piece.length < data.length;
    this.size += piece.length;
  }

  /** Forgets a message's body, and returns it decoded. */
  async take(message: Message): Promise<Body> {
    const { pieces = [], size = 0, isCut = false } = this.kept.get(message) ?? {};
    this.kept.delete(message);
    this.size -= size;
    const body = { data: Buffer.concat(pieces), isCut };
    const encoding = encodingOf(message);
    return encoding && size > 0 ? decode(body, encoding, this.limit) : body;
  }
}
