import type { TrafficEvent } from '../traffic-event';
import { headerOf, type Exchange, type Message } from './message';
import { MessageReader } from './message-reader';

/** A client that is this far ahead of the answers is one whose answers are not captured. */
const MOST_UNANSWERED = 64;

/** What a piece of traffic turns out to be. `event` says when it passed, and which way. */
export type Part = { event: TrafficEvent } & (
  | { type: 'other' }
  | { type: 'head'; message: Message }
  /** It has no exchange if that was reported already, or if the request was not seen. */
  | { type: 'body'; message: Message; data: Buffer; exchange?: Exchange }
  /** It is whole, or no more of it will come. */
  | { type: 'end'; message: Message }
  | { type: 'exchange'; exchange: Exchange }
  | { type: 'websocket'; isFromClient: boolean; isCompressed: boolean }
);

function switchesProtocol({ status }: Message, request?: Message): boolean {
  return status === 101 || (request?.method === 'CONNECT' && status >= 200 && status < 300);
}

function isInterim({ status }: Message): boolean {
  return status < 200 && status !== 101;
}

/** Pairs the requests and responses of one connection, from a piece that begins with a request. */
export class Conversation {
  /** It is no longer HTTP or WebSocket, or it has ended. */
  isOver = false;
  private readonly unanswered: Exchange[] = [];
  private readonly unfinished = new Map<Message, TrafficEvent>();
  private readonly requests: MessageReader;
  private readonly responses: MessageReader;
  private readonly client: string;
  private upgrade: Message | undefined;
  private readonly parts: Part[] = [];

  constructor(private event: TrafficEvent) {
    this.client = event.from;
    const onBody = (message: Message, data: Buffer): void => {
      const exchange = this.unanswered.find((each) =>
        [each.request, each.response].includes(message),
      );
      this.parts.push({ type: 'body', event: this.event, message, data, exchange });
    };
    this.requests = new MessageReader('REQUEST', {
      onHead: (message) => this.onRequest(message),
      onBody,
      onEnd: (message) => {
        this.end(message);
        return false;
      },
    });
    this.responses = new MessageReader('RESPONSE', {
      onHead: (message) => this.onResponse(message),
      onBody,
      onEnd: (message) => this.onResponseEnd(message),
    });
  }

  private begin(message: Message): void {
    this.parts.push({ type: 'head', event: this.event, message });
    this.unfinished.set(message, { ...this.event, data: undefined });
  }

  private end(message: Message): void {
    const began = this.unfinished.get(message);
    this.unfinished.delete(message);
    if (began) {
      this.parts.push({ type: 'end', event: { ...began, time: message.endTime }, message });
    }
  }

  private onRequest(request: Message): boolean {
    const { connection, from: client, to: server, isOwn = false } = this.event;
    this.unanswered.push({ connection, client, server, isOwn, request });
    this.begin(request);
    return false;
  }

  private onResponse(response: Message): boolean {
    const [exchange] = this.unanswered;
    if (exchange && !isInterim(response)) exchange.response = response;
    this.begin(response);
    const isEmpty = response.status < 200 || [204, 304].includes(response.status);
    return (
      isEmpty ||
      exchange?.request.method === 'HEAD' ||
      switchesProtocol(response, exchange?.request)
    );
  }

  private onResponseEnd(response: Message): boolean {
    this.end(response);
    const exchange = isInterim(response) ? undefined : this.unanswered.shift();
    if (exchange) this.parts.push({ type: 'exchange', event: this.event, exchange });
    if (switchesProtocol(response, exchange?.request)) this.upgrade = response;
    return this.upgrade !== undefined;
  }

  private passOn(event: TrafficEvent): void {
    if (event.data?.length !== 0) this.parts.push({ type: 'other', event });
  }

  /** Reports all that is unfinished as it is. */
  private giveUp(): void {
    const { event } = this;
    this.isOver = true;
    for (const message of [...this.unfinished.keys()]) this.end(message);
    const server = event.from === this.client ? event.to : event.from;
    const common = { ...event, event: undefined };
    this.passOn({ ...common, from: this.client, to: server, data: this.requests.takeUnread() });
    this.passOn({ ...common, from: server, to: this.client, data: this.responses.takeUnread() });
    for (const exchange of this.unanswered.splice(0)) {
      this.parts.push({ type: 'exchange', event, exchange });
    }
  }

  private readData(data: Buffer): void {
    const { event } = this;
    const isFromClient = event.from === this.client;
    const reader = isFromClient ? this.requests : this.responses;
    const rest = this.upgrade ? data : reader.read(data, event.time);
    const { upgrade } = this;
    if (rest && upgrade && headerOf(upgrade, 'upgrade')?.toLowerCase() === 'websocket') {
      const isCompressed = /permessage-deflate/i.test(
        headerOf(upgrade, 'sec-websocket-extensions') ?? '',
      );
      this.parts.push({
        type: 'websocket',
        event: { ...event, data: rest },
        isFromClient,
        isCompressed,
      });
    } else if (rest || this.unanswered.length > MOST_UNANSWERED) {
      this.giveUp();
      if (rest) this.passOn({ ...event, data: rest });
    }
  }

  read(event: TrafficEvent): Part[] {
    this.event = event;
    if (event.data) {
      this.readData(event.data);
    } else {
      const closes = event.event === 'closes';
      const isFromClient = event.from === this.client;
      if (closes && !isFromClient) this.responses.close(event.time);
      // A client that has half-closed may still get its answer.
      if (!closes || !isFromClient) this.giveUp();
      this.passOn(event);
    }
    return this.parts.splice(0);
  }

  /** Call it when no more of the connection will be seen. */
  finish(): Part[] {
    this.giveUp();
    return this.parts.splice(0);
  }
}
