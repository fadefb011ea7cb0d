import type { TrafficEvent } from '../traffic-event';
import type { Exchange, Message } from './message';

/** Why traffic is not a part of any exchange. */
export type Reason =
  | 'tls'
  | 'udp'
  | 'refused'
  | 'not-http'
  /** The connection is older than the capture. */
  | 'joined'
  | 'gap'
  | 'malformed'
  | 'limit'
  /** The traffic follows an upgrade or a CONNECT. */
  | 'upgraded'
  /** The traffic is an answer whose request was not seen. */
  | 'unasked';

/** What a piece of traffic turns out to be. `event` says when it passed, and which way. */
export type Part = { event: TrafficEvent } & (
  | { type: 'other'; reason: Reason }
  /** The event holds a head, or other HTTP that is no body. `opens` is set on a request's head. */
  | { type: 'text'; opens?: Exchange }
  /** A piece of a body. `exchange` is absent if the exchange was reported already, or its request was not seen. */
  | { type: 'body'; message: Message; data: Buffer; exchange?: Exchange }
  /** The message is complete, or no more of it will come. */
  | { type: 'end'; message: Message }
  | { type: 'exchange'; exchange: Exchange }
  /** An answer has begun that belongs to no exchange. */
  | { type: 'unasked' }
  | { type: 'websocket'; isFromClient: boolean; isCompressed: boolean }
);

/** The reader of one protocol on one connection. What it finds goes to the connection's Transcript. */
export interface Conversation {
  /** Set once the conversation can read no more. The connection's later bytes are left out for this reason. */
  readonly endReason: Reason | undefined;
  /** The bytes that the conversation buffers, besides the open exchanges. */
  readonly heldBytes: number;
  /** Returns the conversation that reads the connection from here, if the protocol has changed. */
  read(data: Buffer): Conversation | undefined;
  /** Called when the sender of the current event has closed, or some of its bytes are missing. */
  endDirection(reason: 'closes' | 'gap'): void;
  /** Stops reading, and reports the unfinished messages and exchanges. */
  giveUp(reason: Reason): void;
}

/** Thrown by a reader that cannot go on. */
export class UnreadableError extends Error {
  constructor(readonly reason: 'malformed' | 'limit') {
    super(reason);
  }
}

/** The size of the largest head that is read. Few servers take more. */
export const MAX_HEAD_BYTES = 1 << 20;

/** Whether the data is only a few line breaks, which some clients send between requests. */
export function isBlank(data: Buffer): boolean {
  return data.length <= 8 && /^[\r\n]*$/.test(data.toString('latin1'));
}
