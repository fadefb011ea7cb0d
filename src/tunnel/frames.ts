// The tunnel's wire format, which stream.lua speaks too. A frame is a header and a payload. The header has the
// channel's number in 4 bytes, the type in 1 and the payload's size in 3, with the lowest byte first.
import { PortsideError } from '../model/errors';

const HEADER_SIZE = 8;
export const MAX_DATA_SIZE = 256 * 1024;

/** How many bytes of a connection may be under way, before the other end gives credit for more. */
export const WINDOW = 1024 * 1024;

/** Each type with the largest payload that it may have. A type's number is its place here, from 1. */
const MAX_PAYLOAD = {
  heartbeat: 0,
  'open-tcp': 512,
  'open-udp': 512,
  data: MAX_DATA_SIZE,
  datagram: 65535,
  credit: 4,
  end: 0,
  reset: 0,
};

export type FrameType = keyof typeof MAX_PAYLOAD;

const TYPES = Object.keys(MAX_PAYLOAD) as FrameType[];

export const NO_BYTES: Buffer = Buffer.alloc(0);

export interface Frame {
  channel: number;
  type: FrameType;
  payload: Buffer;
}

export class BadFrameError extends PortsideError {
  constructor(problem: string) {
    super(
      `the tunnel's sidecar sent a bad frame: ${problem}`,
      'Check that its image is the one that you trust, with `portside doctor`.',
    );
  }
}

export function encodeHeader({ channel, type, payload }: Frame): Buffer {
  const header = Buffer.allocUnsafe(HEADER_SIZE);
  header.writeUInt32LE(channel, 0);
  header.writeUInt8(TYPES.indexOf(type) + 1, 4);
  header.writeUIntLE(payload.length, 5, 3);
  return header;
}

interface Header {
  channel: number;
  type: FrameType;
  size: number;
}

function decodeHeader(bytes: Buffer): Header {
  const number = bytes.readUInt8(4);
  const type = TYPES[number - 1];
  const size = bytes.readUIntLE(5, 3);
  if (!type) throw new BadFrameError(`there is no type ${number}`);
  if (size > MAX_PAYLOAD[type] || (type === 'credit' && size < MAX_PAYLOAD.credit)) {
    throw new BadFrameError(`${type} cannot have ${size} bytes`);
  }
  return { channel: bytes.readUInt32LE(0), type, size };
}

/** Splits a stream into frames. Data is passed on in the pieces that it comes in, so that it is not copied. */
export class FrameReader {
  private pending = NO_BYTES;
  private dataChannel = 0;
  private dataToCome = 0;

  *read(chunk: Buffer): Generator<Frame> {
    let bytes = this.pending.length > 0 ? Buffer.concat([this.pending, chunk]) : chunk;
    while (bytes.length >= (this.dataToCome > 0 ? 1 : HEADER_SIZE)) {
      if (this.dataToCome > 0) {
        const payload = bytes.subarray(0, this.dataToCome);
        this.dataToCome -= payload.length;
        bytes = bytes.subarray(payload.length);
        yield { channel: this.dataChannel, type: 'data', payload };
        continue;
      }
      const { channel, type, size } = decodeHeader(bytes);
      if (type === 'data') {
        this.dataChannel = channel;
        this.dataToCome = size;
        bytes = bytes.subarray(HEADER_SIZE);
        continue;
      }
      if (bytes.length < HEADER_SIZE + size) break;
      yield { channel, type, payload: bytes.subarray(HEADER_SIZE, HEADER_SIZE + size) };
      bytes = bytes.subarray(HEADER_SIZE + size);
    }
    this.pending = bytes;
  }
}
