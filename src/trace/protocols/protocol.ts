// What a protocol's decoder is given, and what it reports.
import type { CallProtocol } from '../../model/api';
import type { HttpRecord } from './http-record';

/** Some of the bytes that one side of a connection has sent, in order. */
export interface Piece {
  data: Buffer;
  isFromClient: boolean;
  /** When the bytes passed, in ms since 1970 by the engine's clock. */
  time: number;
}

/** What a caller asked for. It holds no password, except in `http`. */
export interface Request {
  protocol: CallProtocol;
  /** The statement, the command and its key, or the method and the path. */
  text: string;
  /** Set if the request began before the piece that is being read. */
  startTime?: number;
  /** The trace id of the request's `traceparent`. */
  traceId?: string;
  /** The name by which the caller knows the server. */
  host?: string;
  parameters?: string[];
  http?: HttpRecord;
  /** The server may make calls of its own to answer this request. */
  canCause?: boolean;
  /** The server has sent this unasked, so no request has caused it. */
  isPushed?: boolean;
  /** A part of the request was said before the trace began. */
  isPartlyUnknown?: boolean;
}

export interface Outcome {
  time: number;
  /** The words that follow the request's text in a summary, such as `200`. */
  status?: string;
  rows?: number;
  error?: string;
  /** Why the answer is not shown. */
  note?: 'answer unknown' | 'unfinished';
}

/** Where a decoder reports the calls of its connection. A request object stands for its call. */
export interface Calls {
  begin(request: Request): void;
  /** Says that the server has answered, though more of the answer may follow. */
  answered(request: Request): void;
  end(request: Request, outcome: Outcome): void;
}

/** What a trace keeps of each call, besides its summary. */
export interface Keeps {
  parameters: boolean;
  bodies: boolean;
}

/** Reads one protocol on one connection. */
export interface Decoder {
  /** Throws `UNREADABLE` as soon as the bytes cannot be this protocol, or an answer has no request. */
  read(piece: Piece): void;
  /** The decoder has read something that no other protocol sends, such as a handshake. */
  readonly isCertain: boolean;
  /** The decoder has read at least one message, and the client is not in the middle of another. */
  readonly isPlausible: boolean;
  /** No answer is due that could be taken for a later request's. */
  readonly isIdle: boolean;
  readonly heldBytes: number;
  /** Says that nothing has passed until `now`. Returns whether the decoder wants to hear of more silence. */
  wait?(now: number): boolean;
  /** Says that the server has closed, or that no more will be read. The decoder ends the calls that this completes. */
  finish?(cause: 'closed' | 'stopped', time: number): void;
}

export interface DecoderOptions {
  calls: Calls;
  keeps: Keeps;
  /** The decoder begins in the middle of the connection. */
  isJoined: boolean;
}

export interface Protocol {
  /** Whether a decoder could begin with this byte. A quick no spares making one. */
  mayBegin(byte: number, isFromClient: boolean, isJoined: boolean): boolean;
  decoder(options: DecoderOptions): Decoder;
}

/** One error serves for all, since decoders fail often and a stack trace is slow to make. */
export const UNREADABLE = new Error('the bytes do not follow the protocol');

export function check(condition: unknown): asserts condition {
  if (!condition) throw UNREADABLE;
}

/** A silence of this length ends a turn of a conversation. */
export const QUIET_MS = 100;
/** About what an open call takes in memory, besides its text. */
export const CALL_BYTES = 400;
/** The most that is kept of one parameter. */
export const MAX_PARAMETER_BYTES = 1024;

/** Formats a parameter as text if it is UTF-8, and otherwise as hex. */
export function formatParameter(bytes: Buffer, size: number = bytes.length): string {
  const kept = bytes.subarray(0, MAX_PARAMETER_BYTES);
  const text = kept.toString();
  const isCut = size > kept.length;
  // A cut may fall within the last character.
  const isText = !/[\0\uFFFD]/.test(isCut ? text.slice(0, -1) : text);
  return (isText ? text : `0x${kept.toString('hex')}`) + (isCut ? '…' : '');
}

export function traceIdOf(traceparent: string | undefined): string | undefined {
  return traceparent && /^[\da-f]{2}-(?!0{32})([\da-f]{32})-[\da-f]{16}-/.exec(traceparent)?.[1];
}
