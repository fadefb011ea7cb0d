import { headerOf, newMessage, type Message } from '../message';
import { MAX_HEAD_BYTES, UnreadableError } from '../parts';
import { trimmed } from './start-line';

const LINE_FEED = 10;

export interface MessageHandlers {
  parseStartLine(line: string): Partial<Message> | undefined;
  /** Called after the start line and before the headers, since a server may answer before it has read them. */
  onStart(message: Message): void;
  /** Returns true if no body follows, whatever the headers say. */
  onHead(message: Message): boolean;
  onBody(message: Message, data: Buffer): void;
  /** Gets each line of the headers that follow a chunked body. */
  onTrailer(line: Buffer): void;
  /** Returns true if what follows is another protocol. */
  onEnd(message: Message): boolean;
}

/** Adds a header line to `headers`. An indented line continues the last header, and one with no colon is skipped. */
function addHeader(headers: string[], line: string): void {
  const colon = line.indexOf(':');
  if (/^[ \t]/.test(line) && headers.length > 0) {
    headers.push(`${headers.pop() ?? ''} ${trimmed(line)}`);
  } else if (colon > 0) {
    headers.push(trimmed(line.slice(0, colon)), trimmed(line.slice(colon + 1)));
  }
}

/** Returns the length of a message's body (RFC 9112, section 6.3). Infinity means until the sender closes. */
function lengthOf(message: Message): number | 'chunked' {
  const codings = headerOf(message, 'transfer-encoding')?.toLowerCase().split(',') ?? [];
  if (trimmed(codings.at(-1) ?? '') === 'chunked') return 'chunked';
  const lengths = headerOf(message, 'content-length')?.split(',').map(trimmed);
  if (!lengths) return message.method ? 0 : Infinity;
  const isValid = (each: string): boolean => /^\d{1,15}$/.test(each) && each === lengths[0];
  if (!lengths.every(isValid)) throw new UnreadableError('malformed');
  return Number(lengths[0]);
}

/**
 * Reads the HTTP/1 messages of one direction. A server's parser would not do here: it refuses what
 * other servers take, such as a method that it does not know.
 */
export class MessageReader {
  /** Why this reader has stopped, if it has. */
  endReason: UnreadableError['reason'] | 'upgraded' | undefined;
  private message: Message | undefined;
  /** What the next line of the message is. */
  private expected: 'header' | 'chunk-size' | 'chunk-end' | 'trailer' = 'header';
  /** The bytes that no handler has had yet: the whole lines of a head, and the start of a line. */
  private lines = '';
  private line = '';
  /** The bytes that remain of the body, or of its current chunk. */
  private bytesToCome = 0;
  private startTime = 0;

  constructor(private readonly handlers: MessageHandlers) {}

  get heldBytes(): number {
    return this.lines.length + this.line.length;
  }

  private endMessage(message: Message): void {
    this.message = undefined;
    this.expected = 'header';
    this.bytesToCome = 0;
    if (this.handlers.onEnd(message)) this.endReason = 'upgraded';
  }

  private endHead(message: Message): void {
    message.head = this.takeUnread();
    const length = this.handlers.onHead(message) ? 0 : lengthOf(message);
    if (length === 'chunked') this.expected = 'chunk-size';
    else if (length === 0) this.endMessage(message);
    else this.bytesToCome = length;
  }

  private readStartLine(line: string): void {
    // Servers skip empty lines before a request.
    if (line === '') return;
    const start = this.handlers.parseStartLine(line);
    if (!start) throw new UnreadableError('malformed');
    this.message = newMessage(this.startTime, start);
    this.handlers.onStart(this.message);
  }

  private readChunkLine(message: Message, line: string): void {
    if (this.expected === 'chunk-size') {
      const [, size] = /^0*([\da-f]{1,12})[ \t]*(?:;|$)/i.exec(line) ?? [];
      if (size === undefined) throw new UnreadableError('malformed');
      this.bytesToCome = parseInt(size, 16);
      this.expected = this.bytesToCome > 0 ? 'chunk-end' : 'trailer';
    } else if (this.expected === 'chunk-end') {
      if (line !== '') throw new UnreadableError('malformed');
      this.expected = 'chunk-size';
    } else if (line === '') {
      this.endMessage(message);
    } else {
      this.handlers.onTrailer(this.takeUnread());
    }
    this.lines = '';
  }

  private readText(text: string, time: number): void {
    const { message } = this;
    if (!message && this.line === '') this.startTime = time;
    this.line += text;
    if (this.heldBytes > MAX_HEAD_BYTES) throw new UnreadableError('limit');
    if (!text.endsWith('\n')) return;
    const line = this.line.slice(0, this.line.endsWith('\r\n') ? -2 : -1);
    this.lines += this.line;
    this.line = '';
    if (!message) this.readStartLine(line);
    else if (this.expected !== 'header') this.readChunkLine(message, line);
    else if (line === '') this.endHead(message);
    else addHeader(message.headers, line);
  }

  private readBody(message: Message, data: Buffer): void {
    this.bytesToCome -= data.length;
    this.handlers.onBody(message, data);
    if (this.bytesToCome === 0 && this.expected === 'header') this.endMessage(message);
  }

  /** Reads `data`, and returns the bytes that could not be read. The result is empty unless `endReason` is set. */
  read(data: Buffer, time: number): Buffer {
    let at = 0;
    try {
      while (at < data.length && !this.endReason) {
        const from = at;
        if (this.message && this.bytesToCome > 0) {
          at = Math.min(from + this.bytesToCome, data.length);
          this.readBody(this.message, data.subarray(from, at));
        } else {
          at = data.indexOf(LINE_FEED, from) + 1 || data.length;
          this.readText(data.toString('latin1', from, at), time);
        }
      }
      return data.subarray(at);
    } catch (error) {
      if (!(error instanceof UnreadableError)) throw error;
      this.endReason = error.reason;
      return Buffer.concat([this.takeUnread(), data.subarray(at)]);
    }
  }

  /** Ends the current message, whose body will not be sent. */
  skipBody(): void {
    if (this.message) this.endMessage(this.message);
  }

  /** Call this when the sender has closed, which ends a body that has no declared length. */
  close(): void {
    if (this.message && this.bytesToCome === Infinity) this.endMessage(this.message);
  }

  takeUnread(): Buffer {
    const unread = Buffer.from(this.lines + this.line, 'latin1');
    this.lines = '';
    this.line = '';
    return unread;
  }
}
