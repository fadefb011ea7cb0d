import { headerOf, HTTP2, newMessage, type Exchange, type Message } from '../message';
import type { Conversation, Reason } from '../parts';
import type { Transcript } from '../transcript';
import { FrameReader, type Frame } from './frames';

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
  const url = headerOf({ headers }, ':path') ?? headerOf({ headers }, ':authority') ?? '';
  const head = headText(headers, `${method} ${url} ${HTTP2}`);
  return newMessage(time, { version: HTTP2, headers, head, method, url });
}

function toResponse(headers: string[], status: number, time: number): Message {
  const head = headText(headers, `${HTTP2} ${status}`);
  return newMessage(time, { version: HTTP2, headers, head, status });
}

/**
 * Pairs the HTTP/2 requests and responses of one connection. No byte of the connection may be missing,
 * since headers are compressed against the earlier ones.
 */
export class Http2Conversation implements Conversation {
  endReason: Reason | undefined;
  private readonly fromClient = new FrameReader(true);
  private readonly fromServer = new FrameReader(false);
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

  get heldBytes(): number {
    return this.fromClient.heldBytes + this.fromServer.heldBytes;
  }

  private readHeaders(stream: number, headers: string[], isRequest: boolean): void {
    const { transcript } = this;
    const { time } = transcript.event;
    const exchange = this.streams.get(stream);
    const method = headerOf({ headers }, ':method');
    const status = Number(/^\d{3}$/.exec(headerOf({ headers }, ':status') ?? '')?.[0] ?? 0);
    const message = isRequest ? exchange?.request : exchange?.response;
    if (isRequest && !exchange && method !== undefined) {
      const opened = transcript.openExchange(toRequest(headers, method, time));
      this.streams.set(stream, opened);
      transcript.addHead(opened.request, opened);
    } else if (exchange && !message && status >= 200) {
      exchange.response = toResponse(headers, status, time);
      transcript.addHead(exchange.response, exchange);
    } else {
      // These are trailers, an interim answer, or headers of a stream that has ended.
      for (const each of headers) message?.headers.push(each);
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
