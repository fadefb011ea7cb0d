// The frames of HTTP/2 (RFC 9113), as far as they make up requests and responses.
import { MAX_HEAD_BYTES, UnreadableError } from '../parts';
import { HeaderDecoder } from './headers';

const PREFACE = Buffer.from('PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n');
const FRAME_HEADER = 9;
const TYPE = { data: 0, headers: 1, reset: 3, settings: 4, promise: 5, continuation: 9 } as const;
const FLAG = { endStream: 1, endHeaders: 4, padded: 8, priority: 32 } as const;
const SETTING_BYTES = 6;
const STREAM_BITS = 0x7fff_ffff;

/** A header block counts as one frame. In a push promise, `stream` is the promised stream. */
export type Frame = { stream: number; endsStream: boolean } & (
  | { type: 'data'; data: Buffer }
  | { type: 'headers' | 'promise'; headers: string[] }
  | { type: 'reset' }
);

/** Whether the data begins with the preface that an HTTP/2 client sends first, or is the start of that preface. */
export function beginsClientPreface(data: Buffer): boolean {
  const start = data.subarray(0, PREFACE.length);
  return start.length >= 'PRI'.length && start.equals(PREFACE.subarray(0, start.length));
}

/** Whether a piece begins with a server's settings, which it may send before the client has spoken. */
export function beginsServerPreface(data: Buffer): boolean {
  return (
    data.length >= FRAME_HEADER &&
    data.readUInt16BE(0) === 0 &&
    data.readUInt8(2) % SETTING_BYTES === 0 &&
    data.readUInt8(3) === TYPE.settings &&
    data.readUIntBE(4, 5) === 0
  );
}

/** A frame's content, without its padding and without `skipped` bytes at its start. */
function unpadded(payload: Buffer, flags: number, skipped: number = 0): Buffer {
  const isPadded = (flags & FLAG.padded) !== 0;
  const start = Number(isPadded) + skipped;
  const end = payload.length - (isPadded ? (payload[0] ?? 0) : 0);
  if (start > end) throw new UnreadableError('malformed');
  return payload.subarray(start, end);
}

/** The flags that each type of frame can have, by its number. */
const FLAGS_OF_TYPE = [0x09, 0x2d, 0, 0, 0x01, 0x0c, 0x01, 0, 0, 0x04];
/** Settings, pings and goodbyes concern the whole connection. A window's update may concern either. */
const OF_CONNECTION = [TYPE.settings, 6, 7];
const WINDOW_UPDATE = 8;

/** Whether a frame header is one that a usual peer sends. Without the preface, nothing else tells HTTP/2 from noise. */
function isUsual(header: Buffer): boolean {
  const type = header.readUInt8(3);
  const flags = FLAGS_OF_TYPE[type];
  const stream = header.readUInt32BE(5);
  if (flags === undefined || header.readUInt8(4) & ~flags || stream > STREAM_BITS) return false;
  const size = header.readUIntBE(0, 3);
  if (type === WINDOW_UPDATE) return size === 4;
  return size <= MAX_HEAD_BYTES && OF_CONNECTION.includes(type) === (stream === 0);
}

/** Reads the frames of one direction, from the connection's first byte, or if it `isJoined` from a frame's. */
export class FrameReader {
  /** Why this reader has stopped, if it has. */
  endReason: UnreadableError['reason'] | undefined;
  private decoder: HeaderDecoder | undefined;
  private pending: Buffer[] = [];
  private pendingBytes = 0;
  private neededBytes = 0;
  /** A header block that goes on in the next frame. */
  private block?: {
    start: { type: 'headers' | 'promise'; stream: number; endsStream: boolean };
    pieces: Buffer[];
    size: number;
  };

  constructor(
    private expectsPreface: boolean,
    private readonly isJoined: boolean,
  ) {}

  get heldBytes(): number {
    return this.pendingBytes + (this.block?.size ?? 0);
  }

  private addToBlock(piece: Buffer, flags: number): Frame | undefined {
    const { block } = this;
    if (!block) throw new UnreadableError('malformed');
    block.pieces.push(Buffer.from(piece));
    block.size += FRAME_HEADER + piece.length;
    if (block.size > MAX_HEAD_BYTES) throw new UnreadableError('limit');
    if (!(flags & FLAG.endHeaders)) return undefined;
    this.block = undefined;
    this.decoder ??= new HeaderDecoder(this.isJoined);
    return { ...block.start, headers: this.decoder.decode(Buffer.concat(block.pieces)) };
  }

  /**
   * Parses one frame. Returns undefined for a frame that only controls the connection, or leaves a header
   * block open.
   */
  private parse(frame: Buffer): Frame | undefined {
    const type = frame.readUInt8(3);
    const flags = frame.readUInt8(4);
    const stream = frame.readUInt32BE(5) & STREAM_BITS;
    const payload = frame.subarray(FRAME_HEADER);
    const endsStream = (flags & FLAG.endStream) !== 0;
    if (type === TYPE.continuation) return this.addToBlock(payload, flags);
    if (this.block) throw new UnreadableError('malformed');
    switch (type) {
      case TYPE.data:
        return { type: 'data', stream, endsStream, data: unpadded(payload, flags) };
      case TYPE.reset:
        return { type: 'reset', stream, endsStream: true };
      case TYPE.headers:
        this.block = { start: { type: 'headers', stream, endsStream }, pieces: [], size: 0 };
        return this.addToBlock(unpadded(payload, flags, flags & FLAG.priority ? 5 : 0), flags);
      case TYPE.promise: {
        const piece = unpadded(payload, flags, 4);
        const promised = unpadded(payload, flags).readUInt32BE() & STREAM_BITS;
        const start = { type: 'promise', stream: promised, endsStream: true } as const;
        this.block = { start, pieces: [], size: 0 };
        return this.addToBlock(piece, flags);
      }
      default:
        return undefined;
    }
  }

  /** Returns the size of the next preface or frame, or that of a frame header while the header is incomplete. */
  private sizeOfNext(bytes: Buffer): number {
    if (this.expectsPreface) {
      const start = bytes.subarray(0, PREFACE.length);
      if (!start.equals(PREFACE.subarray(0, start.length))) throw new UnreadableError('malformed');
      return PREFACE.length;
    }
    if (bytes.length < FRAME_HEADER) return FRAME_HEADER;
    if (this.isJoined && !isUsual(bytes)) throw new UnreadableError('malformed');
    return FRAME_HEADER + bytes.readUIntBE(0, 3);
  }

  /** Returns the frames that `data` completes. After an error `endReason` is set, and `takeUnread` has the rest. */
  read(data: Buffer): Frame[] {
    this.pendingBytes += data.length;
    if (this.pendingBytes < this.neededBytes) {
      // A copy frees the large buffer that the piece is a slice of.
      this.pending.push(Buffer.from(data));
      return [];
    }
    const frames: Frame[] = [];
    let rest = this.pending.length > 0 ? Buffer.concat([...this.pending, data]) : data;
    try {
      while (rest.length >= (this.neededBytes = this.sizeOfNext(rest))) {
        const frame = !this.expectsPreface && this.parse(rest.subarray(0, this.neededBytes));
        if (frame) frames.push(frame);
        this.expectsPreface = false;
        rest = rest.subarray(this.neededBytes);
      }
    } catch (error) {
      if (!(error instanceof UnreadableError)) throw error;
      this.endReason = error.reason;
    }
    this.pending = rest.length > 0 ? [Buffer.from(rest)] : [];
    this.pendingBytes = rest.length;
    return frames;
  }

  takeUnread(): Buffer {
    const unread = Buffer.concat([...(this.block?.pieces ?? []), ...this.pending.splice(0)]);
    this.block = undefined;
    this.pendingBytes = 0;
    return unread;
  }
}
