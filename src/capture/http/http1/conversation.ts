import { Http2Conversation } from '../http2/conversation';
import { headerOf, type Exchange, type Message } from '../message';
import type { Conversation, Reason } from '../parts';
import type { Transcript } from '../transcript';
import { MessageReader } from './message-reader';
import { beginsRequest, parseRequestLine, parseStatusLine } from './start-line';

function switchesProtocol({ status }: Message, request?: Message): boolean {
  return status === 101 || (request?.method === 'CONNECT' && status >= 200 && status < 300);
}

function isInterim({ status }: Message): boolean {
  return status < 200 && status !== 101;
}

function upgradesTo(protocol: string, response: Message): boolean {
  return response.status === 101 && headerOf(response, 'upgrade')?.toLowerCase() === protocol;
}

/** Pairs the HTTP/1 requests and responses of one connection, from a piece that begins with a request. */
export class Http1Conversation implements Conversation {
  endReason: Reason | undefined;
  private readonly unanswered: Exchange[] = [];
  private readonly requests: MessageReader;
  private readonly responses: MessageReader;
  /** Why the client's bytes are no longer read. Its earlier requests may still get their answers. */
  private requestsEndReason: Reason | undefined;
  private upgrade: Message | undefined;
  /** A request with an `Expect` header that has just been answered, so that its body may never be sent. */
  private refused: Message | undefined;

  constructor(private readonly transcript: Transcript) {
    const { unanswered } = this;
    this.requests = new MessageReader({
      parseStartLine: parseRequestLine,
      onStart: (request) => unanswered.push(transcript.openExchange(request)),
      onHead: (request) => {
        transcript.addHead(request, unanswered.at(-1));
        return false;
      },
      onBody: (request, data) => transcript.addBody(request, data, unanswered.at(-1)),
      onTrailer: (line) => transcript.addText(line),
      onEnd: (request) => {
        transcript.complete(request);
        return false;
      },
    });
    this.responses = new MessageReader({
      parseStartLine: parseStatusLine,
      onStart: (response) => this.onResponseStart(response),
      onHead: (response) => this.onResponseHead(response),
      onBody: (response, data) => transcript.addBody(response, data, this.exchangeOf(response)),
      onTrailer: (line) => transcript.addText(line),
      onEnd: (response) => this.onResponseEnd(response),
    });
  }

  get heldBytes(): number {
    return this.requests.heldBytes + this.responses.heldBytes;
  }

  private exchangeOf(response: Message): Exchange | undefined {
    const [exchange] = this.unanswered;
    return exchange?.response === response ? exchange : undefined;
  }

  private onResponseStart(response: Message): void {
    if (isInterim(response)) return;
    const { transcript } = this;
    const [exchange] = this.unanswered;
    if (exchange) exchange.response = response;
    else transcript.add({ type: 'unasked', event: { ...transcript.event, data: undefined } });
  }

  private onResponseHead(response: Message): boolean {
    const exchange = this.exchangeOf(response);
    this.transcript.addHead(response, exchange);
    if (exchange && headerOf(exchange.request, 'expect')) this.refused = exchange.request;
    const isEmpty = response.status < 200 || [204, 304].includes(response.status);
    return (
      isEmpty ||
      exchange?.request.method === 'HEAD' ||
      switchesProtocol(response, exchange?.request)
    );
  }

  private onResponseEnd(response: Message): boolean {
    const exchange = this.exchangeOf(response);
    this.transcript.complete(response);
    // After an upgrade to HTTP/2, the real answer is still to come.
    if (exchange && !upgradesTo('h2c', response)) {
      this.unanswered.shift();
      this.transcript.report(exchange);
    }
    if (switchesProtocol(response, exchange?.request)) this.upgrade = response;
    return this.upgrade !== undefined;
  }

  private endRequests(reason: Reason): void {
    this.requestsEndReason ??= reason;
    this.transcript.leaveOut(this.requests.takeUnread(), true, reason);
  }

  private readUpgraded(upgrade: Message, data: Buffer): Conversation | undefined {
    const { transcript } = this;
    const { event, isFromClient } = transcript;
    if (upgradesTo('h2c', upgrade)) {
      this.endRequests('malformed');
      const successor = new Http2Conversation(transcript, this.unanswered[0]);
      successor.read(data);
      return successor;
    }
    if (upgradesTo('websocket', upgrade)) {
      const extensions = headerOf(upgrade, 'sec-websocket-extensions') ?? '';
      const isCompressed = /permessage-deflate/i.test(extensions);
      transcript.add({ type: 'websocket', event: { ...event, data }, isFromClient, isCompressed });
    } else {
      this.giveUp('upgraded');
      transcript.leaveOut(data, isFromClient, 'upgraded');
    }
    return undefined;
  }

  private readRequests(data: Buffer): void {
    const { transcript, requests, refused } = this;
    this.refused = undefined;
    // After the answer to its `Expect`, a client may send the body or go on to its next request.
    const isBodyDue = refused?.bodySize === 0 && !refused.isComplete;
    if (isBodyDue && beginsRequest(data, false)) requests.skipBody();
    const rest = this.requestsEndReason ? data : requests.read(data, transcript.event.time);
    this.requestsEndReason ??= requests.endReason;
    if (this.requestsEndReason) transcript.leaveOut(rest, true, this.requestsEndReason);
  }

  private readResponses(data: Buffer): Conversation | undefined {
    const { transcript, responses } = this;
    const rest = responses.read(data, transcript.event.time);
    if (this.upgrade) return this.readUpgraded(this.upgrade, rest);
    if (responses.endReason) {
      this.giveUp(responses.endReason);
      transcript.leaveOut(rest, false, responses.endReason);
    }
    return undefined;
  }

  private endIfAnswered(): void {
    if (this.requestsEndReason && this.unanswered.length === 0) this.giveUp(this.requestsEndReason);
  }

  read(data: Buffer): Conversation | undefined {
    if (this.upgrade) return this.readUpgraded(this.upgrade, data);
    if (this.transcript.isFromClient) {
      this.readRequests(data);
    } else {
      const successor = this.readResponses(data);
      if (successor) return successor;
    }
    this.endIfAnswered();
    return undefined;
  }

  endDirection(reason: 'closes' | 'gap'): void {
    const { isFromClient } = this.transcript;
    if (reason === 'closes') {
      // A client that has half-closed may still get its answer.
      if (isFromClient) return;
      this.responses.close();
      this.giveUp(this.upgrade ? 'upgraded' : 'malformed');
    } else if (isFromClient && !this.upgrade) {
      this.endRequests(reason);
      this.endIfAnswered();
    } else {
      this.giveUp(reason);
    }
  }

  giveUp(reason: Reason): void {
    this.endReason ??= reason;
    this.transcript.finish();
    this.endRequests(reason);
    this.transcript.leaveOut(this.responses.takeUnread(), false, reason);
  }
}
