// HTTP/1, HTTP/2 and gRPC, on the readers that `capture` uses.
import { METHODS, STATUS_CODES } from 'node:http';
import { Bodies, BODY_LIMIT } from '../../capture/http/bodies';
import { Http1Conversation } from '../../capture/http/http1/conversation';
import { Http2Conversation } from '../../capture/http/http2/conversation';
import { UNKNOWN_HEADER } from '../../capture/http/http2/headers';
import { asText, headerOf, pathOf, type Exchange, type Message } from '../../capture/http/message';
import type { Conversation, Part } from '../../capture/http/parts';
import { Transcript } from '../../capture/http/transcript';
import { tryOrUndefined } from '../../model/errors';
import {
  check,
  traceIdOf,
  type Decoder,
  type DecoderOptions,
  type Outcome,
  type Piece,
  type Protocol,
  type Request,
} from './protocol';

const SIDES = {
  client: { connection: '', from: 'client', to: 'server' },
  server: { connection: '', from: 'server', to: 'client' },
};
const KNOWN_METHODS = new Set([...METHODS, 'QUERY']);
const PREFACE = { first: 'P'.charCodeAt(0), bytes: 24 };

const GRPC_STATUSES =
  `OK CANCELLED UNKNOWN INVALID_ARGUMENT DEADLINE_EXCEEDED NOT_FOUND ALREADY_EXISTS
  PERMISSION_DENIED RESOURCE_EXHAUSTED FAILED_PRECONDITION ABORTED OUT_OF_RANGE UNIMPLEMENTED INTERNAL
  UNAVAILABLE DATA_LOSS UNAUTHENTICATED`.split(/\s+/);

function toRequest(exchange: Exchange, { keeps }: DecoderOptions): Request {
  const { request: message } = exchange;
  const { method, url } = message;
  const isGrpc = /^application\/grpc(?!-web)/.test(headerOf(message, 'content-type') ?? '');
  // A query holds parameters, and often a token.
  const [path = ''] = keeps.parameters ? [pathOf(message)] : pathOf(message).split('?', 1);
  const host = headerOf(message, ':authority') ?? headerOf(message, 'host');
  return {
    protocol: isGrpc ? 'grpc' : 'http',
    text: `${method || '(unknown method)'} ${url ? path : '(unknown path)'}`,
    startTime: message.startTime,
    traceId: traceIdOf(headerOf(message, 'traceparent')),
    host: /^([\w.-]{1,253})(?::\d+)?$/.exec(host ?? '')?.[1],
    http: { exchange, bodies: keeps.bodies ? new Bodies(BODY_LIMIT) : undefined },
    canCause: true,
    isPartlyUnknown: !method || !url,
  };
}

function grpcOutcome(response: Message, code: string): Omit<Outcome, 'time'> {
  const status = GRPC_STATUSES[Number(code)] ?? asText(code);
  const encoded = asText(headerOf(response, 'grpc-message') ?? '');
  const message = tryOrUndefined(() => decodeURIComponent(encoded)) ?? encoded;
  return { status, error: code === '0' ? undefined : [status, message].filter(Boolean).join(': ') };
}

function outcomeOf(request: Request, response: Message | undefined): Omit<Outcome, 'time'> {
  if (!response) return { error: 'no answer' };
  const code = headerOf(response, 'grpc-status');
  if (code !== undefined) {
    request.protocol = 'grpc';
    return grpcOutcome(response, code);
  }
  const { status, isComplete } = response;
  if (!isComplete) return { status: String(status || ''), error: 'the answer was cut short' };
  if (status >= 400) {
    return { status: String(status), error: `${status} ${STATUS_CODES[status] ?? ''}`.trim() };
  }
  // The status of a gRPC call may be among the headers that were named before the trace began.
  const hidesStatus = response.hasTrailers && headerOf(response, UNKNOWN_HEADER) !== undefined;
  if (hidesStatus) request.protocol = 'grpc';
  return status === 0 || hidesStatus ? { note: 'answer unknown' } : { status: String(status) };
}

class HttpDecoder implements Decoder {
  isCertain = false;
  private readonly transcript = new Transcript({ ...SIDES.client, time: 0 }, 'client', 'server');
  private conversation: Conversation | undefined;
  private readonly open = new Map<Exchange, Request>();
  private bodyBytes = 0;
  private clientBytes = 0;

  constructor(
    private readonly options: DecoderOptions,
    private readonly version: 1 | 2,
  ) {}

  get isPlausible(): boolean {
    const { conversation } = this;
    const isHttp2 = conversation instanceof Http2Conversation;
    return isHttp2 && this.options.isJoined && conversation.isBetweenRequests;
  }

  get isIdle(): boolean {
    // HTTP/2 numbers its requests.
    return this.conversation instanceof Http2Conversation || this.open.size === 0;
  }

  get heldBytes(): number {
    return (this.conversation?.heldBytes ?? 0) + this.transcript.heldBytes + this.bodyBytes;
  }

  private begin(exchange: Exchange): Request {
    const { method } = exchange.request;
    // The end of a method, such as the OST of POST, is a valid method too.
    const isFirstSeen = this.version === 1 && this.options.isJoined && !this.isCertain;
    check(!isFirstSeen || KNOWN_METHODS.has(method));
    // HTTP/2's preface is made to look like a request.
    check(method !== 'PRI');
    const request = toRequest(exchange, this.options);
    this.isCertain ||= this.version === 1;
    this.open.set(exchange, request);
    this.options.calls.begin(request);
    return request;
  }

  private end(exchange: Exchange, time: number): void {
    // A server may answer before the request's head is whole.
    const request = this.open.get(exchange) ?? this.begin(exchange);
    this.open.delete(exchange);
    this.bodyBytes -= request.http?.bodies?.keptBytes ?? 0;
    this.options.calls.end(request, { time, ...outcomeOf(request, exchange.response) });
  }

  private addBody(exchange: Exchange, message: Message, data: Buffer): void {
    const bodies = this.open.get(exchange)?.http?.bodies;
    if (!bodies) return;
    this.bodyBytes -= bodies.keptBytes;
    bodies.add(message, data);
    this.bodyBytes += bodies.keptBytes;
  }

  private readPart(part: Part): void {
    if (part.type === 'text' && part.opens) this.begin(part.opens);
    else if (part.type === 'exchange') this.end(part.exchange, part.event.time);
    else if (part.type === 'websocket') check(part.event.data?.length === 0);
    else if (part.type !== 'body') check(part.type !== 'unasked');
    else if (part.exchange) this.addBody(part.exchange, part.message, part.data);
  }

  private firstConversation({ data }: Piece): Conversation {
    const { transcript, options } = this;
    if (this.version === 1) return new Http1Conversation(transcript);
    if (!options.isJoined) return new Http2Conversation(transcript);
    return Http2Conversation.joined(transcript, data[0] === PREFACE.first);
  }

  read(piece: Piece): void {
    const { data, isFromClient, time } = piece;
    const { transcript } = this;
    transcript.event = { time, data, ...SIDES[isFromClient ? 'client' : 'server'] };
    const current = this.conversation ?? this.firstConversation(piece);
    this.conversation = current.read(data) ?? current;
    const { endReason } = this.conversation;
    for (const part of transcript.take()) {
      // A conversation that gives up reports its open exchanges, whose answers may yet come.
      const isGivenUp =
        endReason && part.type === 'exchange' && !part.exchange.response?.isComplete;
      if (!isGivenUp) this.readPart(part);
    }
    check(!endReason);
    if (isFromClient) this.clientBytes += data.length;
    const hasPreface = this.version === 2 && this.clientBytes >= PREFACE.bytes;
    this.isCertain ||= hasPreface && !this.options.isJoined;
  }

  finish(cause: 'closed' | 'stopped', time: number): void {
    if (cause !== 'closed') return;
    this.transcript.event = { ...SIDES.server, time };
    this.conversation?.endDirection('closes');
    for (const part of this.transcript.take()) {
      if (part.type === 'exchange' && this.open.has(part.exchange)) this.end(part.exchange, time);
    }
  }
}

export const http1: Protocol = {
  mayBegin: (byte, isFromClient) => isFromClient && /[A-Z\r\n]/.test(String.fromCharCode(byte)),
  decoder: (options) => new HttpDecoder(options, 1),
};

export const http2: Protocol = {
  // A frame begins with the high byte of its length. A server may send its settings before the client's preface.
  mayBegin: (byte, isFromClient, isJoined) =>
    byte === PREFACE.first ? isFromClient : byte === 0 && isFromClient === isJoined,
  decoder: (options) => new HttpDecoder(options, 2),
};
