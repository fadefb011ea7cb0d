import { HTTPParser, type OnHeadersCompleteParser } from 'http-parser-js';
import { headerOf, type Message } from './message';

// Its default, `ascii`, would drop the top bit of each byte.
HTTPParser.encoding = 'latin1';

/** Of a head, or of what stands between two pieces of a body. */
const MOST_FRAMING_BYTES = 64 * 1024;
const LINE_FEED = 10;

export interface MessageHandlers {
  /** Returns true if no body follows, whatever the headers say. */
  onHead(message: Message): boolean;
  onBody(message: Message, data: Buffer): void;
  /** Returns true if what follows is another protocol. */
  onEnd(message: Message): boolean;
}

type Head = Parameters<OnHeadersCompleteParser>[0];

/**
 * Reads the HTTP/1 messages of one direction. The parser does not say where a message ends, so it gets
 * one line or one body at a time. That way the bytes that it cannot read can still be shown.
 */
export class MessageReader {
  private readonly parser: InstanceType<typeof HTTPParser>;
  /** The message whose body is being read. */
  private message: Message | undefined;
  /** The lines of a head that is not whole yet. */
  private lines: Buffer[] = [];
  private framingSize = 0;
  /** Of a body that is not chunked. */
  private bodyToCome = 0;
  private startTime = 0;
  private time = 0;
  private isOver = false;

  constructor(
    type: 'REQUEST' | 'RESPONSE',
    private readonly handlers: MessageHandlers,
  ) {
    this.parser = new HTTPParser(type);
    this.parser[HTTPParser.kOnHeadersComplete] = (head): number => this.onHead(head);
    this.parser[HTTPParser.kOnBody] = (data, _, size): void => this.onBody(data, size);
    this.parser[HTTPParser.kOnMessageComplete] = (): void => this.onEnd();
  }

  private onHead(head: Head): number {
    const length = headerOf(head, 'content-length');
    const coding = headerOf(head, 'transfer-encoding')?.toLowerCase();
    // The parser would take these on trust, and lose its place.
    if (length !== undefined && !/^\d{1,15}$/.test(length)) throw new Error('bad length');
    if (coding !== undefined && coding !== 'chunked') throw new Error('unknown coding');
    const message: Message = {
      head: Buffer.concat(this.lines),
      headers: head.headers,
      version: `HTTP/${head.versionMajor}.${head.versionMinor}`,
      method: HTTPParser.methods[head.method] ?? '',
      url: head.url || '',
      status: head.statusCode || 0,
      statusText: head.statusMessage || '',
      startTime: this.startTime,
      endTime: this.time,
      bodySize: 0,
      isComplete: false,
    };
    this.message = message;
    this.lines = [];
    this.framingSize = 0;
    this.bodyToCome = coding ? 0 : Number(length ?? Infinity);
    return Number(this.handlers.onHead(message));
  }

  private onBody(data: Buffer, size: number): void {
    const { message } = this;
    if (!message || !(size > 0)) throw new Error('bad size of a chunk');
    this.framingSize = 0;
    this.bodyToCome -= size;
    message.bodySize += size;
    message.endTime = this.time;
    this.handlers.onBody(message, data);
  }

  private onEnd(): void {
    const { message } = this;
    this.message = undefined;
    this.framingSize = 0;
    this.bodyToCome = 0;
    if (!message) return;
    message.isComplete = true;
    message.endTime = this.time;
    this.isOver = this.handlers.onEnd(message);
  }

  /** Returns whether the parser could read these bytes. */
  private parse(data: Buffer, start: number, end: number): boolean {
    this.framingSize += end - start;
    try {
      const isRead = typeof this.parser.execute(data, start, end - start) === 'number';
      return isRead && this.framingSize <= MOST_FRAMING_BYTES;
    } catch {
      return false;
    }
  }

  /** Returns the bytes from where it is no longer HTTP, if there is such a place. It reads no more after that. */
  read(data: Buffer, time: number): Buffer | undefined {
    this.time = time;
    for (let start = 0; start < data.length;) {
      const lineEnd = (): number => data.indexOf(LINE_FEED, start) + 1 || data.length;
      const end = this.bodyToCome > 0 ? Math.min(start + this.bodyToCome, data.length) : lineEnd();
      const isInHead = !this.message;
      if (isInHead && this.lines.length === 0) this.startTime = time;
      if (isInHead) this.lines.push(data.subarray(start, end));
      if (!this.parse(data, start, end)) {
        return Buffer.concat([...this.lines.splice(0), data.subarray(isInHead ? end : start)]);
      }
      if (this.isOver) return data.subarray(end);
      start = end;
    }
    return undefined;
  }

  /** The sender has closed, which ends a body that has no length. */
  close(time: number): void {
    this.time = time;
    if (this.bodyToCome === Infinity) this.parser.finish();
  }

  /** The start of a head that will never be whole. */
  takeUnread(): Buffer {
    return Buffer.concat(this.lines.splice(0));
  }
}
