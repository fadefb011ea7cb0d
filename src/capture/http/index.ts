// The two ways to read a capture as HTTP: all its traffic with the encodings undone, or a record of each exchange.
import { isBelowAny } from '../../model/filter';
import type { TrafficEvent } from '../traffic-event';
import { Bodies, BODY_LIMIT } from './bodies';
import { DecodedTraffic } from './decoded-traffic';
import { harEntry } from './har';
import { LeftOut } from './left-out';
import { durationOf, headerOf, pathOf, type Exchange } from './message';
import type { Part } from './parts';
import { HttpReader } from './reader';

export { HAR_END, HAR_START } from './har';

/** The size at which a compressed body or a WebSocket message is no longer decoded, even with `--full`. */
const FULL_BODY_LIMIT = 16 * BODY_LIMIT;

export interface TrafficSink {
  onTraffic(events: TrafficEvent[]): Promise<void>;
  /** Reports the unfinished messages and exchanges. Call this when the capture has ended. */
  finish(): Promise<void>;
}

/** What `capture --http --json` prints. */
export interface ExchangeInfo {
  time: string;
  from: string;
  to: string;
  method: string;
  /** The request's path, with its query. */
  path: string;
  /** Null if no answer was seen. */
  status: number | null;
  /** The size of the answer's body in bytes, before any decompression. */
  size: number;
  durationMs: number;
  /** The whole answer was seen. */
  isComplete: boolean;
  /** The status of a gRPC call, which is 0 if the call has succeeded. */
  grpcStatus?: number;
}

export interface ExchangeOptions {
  /** If set, only the requests below one of these paths are reported. */
  paths?: string[];
  onExchanges(exchanges: ExchangeInfo[]): Promise<void>;
  /** Gets a HAR entry for each exchange. Bodies are kept only if this is set. */
  onHarEntry?: (entry: object) => void;
  /** Gets a sentence for the user the first time that traffic is left out for each reason. */
  onFirstOmission?: (sentence: string) => void;
}

export interface ExchangeSink extends TrafficSink {
  /** Returns sentences that count all the traffic which was not reported. */
  leftOut(): string[];
}

function toSink(onParts: (parts: Part[]) => Promise<void>): TrafficSink {
  const reader = new HttpReader();
  // The replicas' captures call at the same time, and decoding must not change the order.
  let last = Promise.resolve();
  const inTurn = (parts: Part[]): Promise<void> => (last = last.then(() => onParts(parts)));
  return {
    onTraffic: (events) => inTurn(events.flatMap((event) => reader.read(event))),
    finish: () => inTurn(reader.finish()),
  };
}

export function decodeTraffic(
  show: (events: TrafficEvent[]) => Promise<void>,
  isFull?: boolean,
): TrafficSink {
  const traffic = new DecodedTraffic(isFull ? FULL_BODY_LIMIT : BODY_LIMIT);
  return toSink((parts) => traffic.read(parts, show));
}

function toInfo(exchange: Exchange): ExchangeInfo {
  const { request, response, client, server } = exchange;
  const grpcStatus = (response && headerOf(response, 'grpc-status')) ?? '';
  return {
    time: new Date(request.startTime).toISOString(),
    from: client.slice(0, client.lastIndexOf(':')),
    to: server,
    method: request.method,
    path: pathOf(request),
    status: response?.status ?? null,
    size: response?.bodySize ?? 0,
    durationMs: Math.round(1000 * durationOf(exchange)) / 1000,
    isComplete: response?.isComplete ?? false,
    ...(/^\d{1,9}$/.test(grpcStatus) && { grpcStatus: Number(grpcStatus) }),
  };
}

export function recordExchanges(options: ExchangeOptions): ExchangeSink {
  const { paths, onHarEntry } = options;
  const bodies = new Bodies(BODY_LIMIT);
  const leftOut = new LeftOut(options.onFirstOmission);
  const isWanted = ({ isOwn, request }: Exchange): boolean =>
    !isOwn && (!paths || isBelowAny(paths, pathOf(request).split('?', 1).join()));
  const record = async (exchange: Exchange): Promise<void> => {
    const { request, response } = exchange;
    const sent = await bodies.take(request);
    onHarEntry?.(harEntry(exchange, sent, response && (await bodies.take(response))));
  };
  const sink = toSink(async (parts) => {
    const done: ExchangeInfo[] = [];
    for (const part of parts) {
      if (part.type === 'body' && onHarEntry && part.exchange && isWanted(part.exchange)) {
        bodies.add(part.message, part.data);
      } else if (part.type === 'exchange' && isWanted(part.exchange)) {
        done.push(toInfo(part.exchange));
        if (onHarEntry) await record(part.exchange);
      } else if (part.type === 'exchange') {
        leftOut.addRequest(part.exchange);
      } else if (part.type === 'other' || part.type === 'websocket') {
        leftOut.addTraffic(part.event, part.type === 'other' ? part.reason : 'upgraded');
      } else if (part.type === 'unasked') {
        leftOut.addTraffic(part.event, 'unasked');
      }
    }
    await options.onExchanges(done);
  });
  return { ...sink, leftOut: () => leftOut.summary() };
}
