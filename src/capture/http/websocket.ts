import { PerMessageDeflate, Receiver } from 'ws';
import { messageOf } from '../../model/errors';
import type { TrafficEvent } from '../traffic-event';

type Said = Pick<TrafficEvent, 'data' | 'event' | 'isWhole'>;

/** Compressed data is inflated in steps of this many bytes, each of which yields about a megabyte at most. */
const COMPRESSED_STEP = 1024;

/** Unmasks and inflates the messages of one direction of a WebSocket. */
export class FrameReader {
  private readonly inflater: PerMessageDeflate | undefined;
  private readonly receiver: Receiver;
  private readonly said: Said[] = [];
  private hasFailed = false;

  constructor(isFromClient: boolean, isCompressed: boolean, limit: number) {
    const options = { isServer: isFromClient, maxPayload: limit };
    this.inflater = isCompressed ? new PerMessageDeflate(options) : undefined;
    // The defaults can inflate whatever the two ends have agreed on.
    this.inflater?.accept([{}]);
    const extensions = this.inflater ? { [PerMessageDeflate.extensionName]: this.inflater } : {};
    this.receiver = new Receiver({ ...options, extensions, skipUTF8Validation: true })
      .on('message', (data: Buffer) => this.said.push({ data, isWhole: true }))
      .on('ping', () => this.said.push({ event: 'pings' }))
      .on('pong', () => this.said.push({ event: 'answers a ping' }))
      .on('conclude', (code: number) =>
        this.said.push({ event: `ends the WebSocket with ${code}` }),
      )
      // `read` handles the same error, which it gets through the callback of `write`.
      .on('error', () => undefined);
  }

  /** Yields the messages in `data`. After an invalid or oversized frame, all bytes are passed on undecoded. */
  async *read(data: Buffer): AsyncGenerator<Said> {
    const step = this.inflater ? COMPRESSED_STEP : data.length;
    let start = 0;
    while (start < data.length && !this.hasFailed) {
      // The receiver unmasks in place, and keeps what it has not used yet.
      const copy = Buffer.from(data.subarray(start, start + step));
      const error = await new Promise((resolve) => this.receiver.write(copy, resolve));
      yield* this.said.splice(0);
      this.hasFailed = Boolean(error);
      if (error) yield { event: `the frames are shown as bytes from here (${messageOf(error)})` };
      else start += step;
    }
    if (start < data.length) yield { data: data.subarray(start) };
  }

  close(): void {
    this.inflater?.cleanup();
  }
}
