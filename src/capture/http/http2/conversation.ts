import { headerOf, HTTP2, newMessage, type Exchange, type Message } from '../message';
import type { Conversation, Reason } from '../parts';
import type { Transcript } from '../transcript';
import { FrameReader, type Frame } from './frames';
import { UNKNOWN_HEADER } from './headers';

/** Headers as HTTP/1 would send them, with no line for a pseudo-header that the start line holds. */
function headText(headers: string[], startLine?: string): Buffer {
  const lines = headers.flatMap((name, at) =>
    at % 2 === 0 && ![':method', ':path', ':status'].includes(name)
      ? `${name}: ${headers[at + 1] ?? ''}`
      : [],
  );
  return Buffer.from([startLine ?? [], lines, '', ''].flat().join('\r\n'), 'latin1');
}

function toRequest(headers: string[], method: string, time: number): Message {
  const tunnelled = method === 'CONNECT' ? headerOf({ headers }, ':authority') : undefined;
  const url = headerOf({ headers }, ':path') ?? tunnelled ?? '';
  const head = headText(headers, `${method} ${url} ${HTTP2}`);
  return newMessage(time, { version: HTTP2, headers, head, method, url });
}

function toResponse(headers: string[], status: number, time: number): Message {
  const head = headText(headers, `${HTTP2} ${status}`);
  return newMessage(time, { version: HTTP2, headers, head, status });
}

/**
 * Pairs the HTTP/2 requests and responses of one connection. No byte may be missing from where it begins,
 * since headers are compressed against the earlier ones.
 */
export class Http2Conversation implements Conversation {
  endReason: Reason | undefined;
  private fromClient = new FrameReader(true, false);
  private fromServer = new FrameReader(false, false);
  /** The exchanges whose answer has not ended, by stream. */
  private readonly streams = new Map<number, Exchange>();

  /** `upgraded` is the HTTP/1 request that asked for HTTP/2. Its answer comes in stream 1. */
  constructor(
    private readonly transcript: Transcript,
    upgraded?: Exchange,
  ) {
    if (!upgraded) return;
    upgraded.response = undefined;
    this.streams.set(1, upgraded);
  }

  /** Begins in the middle of a connection. A method, a path or a status that was sent before is then empty or 0. */
  static joined(transcript: Transcript, hasPreface: boolean): Http2Conversation {
    const conversation = new Http2Conversation(transcript);
    conversation.fromClient = new FrameReader(hasPreface, true);
    conversation.fromServer = new FrameReader(false, true);
    return conversation;
  }

  /** Whether the client is at the end of a frame. */
  get isBetweenRequests(): boolean {
    return this.fromClient.heldBytes === 0;
  }

  get heldBytes(): number {
    return this.fromClient.heldBytes + this.fromServer.heldBytes;
  }

  private readHeaders(stream: number, headers: string[], isRequest: boolean): void {
    const { transcript } = this;
    const { time } = transcript.event;
    const exchange = this.streams.get(stream);
    const hasUnknown = headerOf({ headers }, UNKNOWN_HEADER) !== undefined;
    const isRequestHead = hasUnknown && headerOf({ headers }, ':scheme') !== undefined;
    const method = headerOf({ headers }, ':method') ?? (isRequestHead ? '' : undefined);
    const status = Number(/^\d{3}$/.exec(headerOf({ headers }, ':status') ?? '')?.[0] ?? 0);
    const message = isRequest ? exchange?.request : exchange?.response;
    if (isRequest && !exchange && method !== undefined) {
      const opened = transcript.openExchange(toRequest(headers, method, time));
      this.streams.set(stream, opened);
      transcript.addHead(opened.request, opened);
    } else if (exchange && !message && (status >= 200 || headers[0] === UNKNOWN_HEADER)) {
      exchange.response = toResponse(headers, status, time);
      transcript.addHead(exchange.response, exchange);
    } else {
      // These are trailers, an interim answer, or headers of a stream that has ended.
      for (const each of headers) message?.headers.push(each);
      if (message) message.hasTrailers = true;
      const startLine = status > 0 ? `${HTTP2} ${status}` : undefined;
      transcript.addText(headText(headers, startLine), exchange);
    }
  }

  private readFrame(frame: Frame): void {
    const { transcript, streams } = this;
    const isRequest = transcript.isFromClient || frame.type === 'promise';
    if ('headers' in frame) this.readHeaders(frame.stream, frame.headers, isRequest);
    const exchange = streams.get(frame.stream);
    const message = isRequest ? exchange?.request : exchange?.response;
    if (frame.type === 'data' && frame.data.length > 0) {
      if (message) transcript.addBody(message, frame.data, exchange);
      else transcript.addText(frame.data);
    }
    if (!exchange || !frame.endsStream) return;
    if (message && frame.type !== 'reset') transcript.complete(message);
    if (isRequest && frame.type !== 'reset') return;
    streams.delete(frame.stream);
    transcript.end(exchange.request);
    if (exchange.response) transcript.end(exchange.response);
    transcript.report(exchange);
  }

  read(data: Buffer): undefined {
    const reader = this.transcript.isFromClient ? this.fromClient : this.fromServer;
    for (const frame of reader.read(data)) this.readFrame(frame);
    if (reader.endReason) this.giveUp(reader.endReason);
    return undefined;
  }

  endDirection(reason: 'closes' | 'gap'): void {
    if (reason === 'gap') {
      this.giveUp(reason);
    } else if (!this.transcript.isFromClient) {
      // No more answers will come, but the client may still send its last frames.
      this.transcript.finish();
      this.streams.clear();
    }
  }

  giveUp(reason: Reason): void {
    this.endReason ??= reason;
    this.transcript.finish();
    this.transcript.leaveOut(this.fromClient.takeUnread(), true, reason);
    this.transcript.leaveOut(this.fromServer.takeUnread(), false, reason);
  }
}
