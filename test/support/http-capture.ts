// Feeds what a client and a server said to the readers of `capture`, with no engine.
import {
  decodeTraffic,
  HAR_END,
  HAR_START,
  recordExchanges,
  type ExchangeInfo,
} from '../../src/capture/http';
import type { TrafficEvent } from '../../src/capture/traffic-event';
import { harEntries } from './har';

export const [CLIENT, SERVER] = ['web:40000', 'api:80'];
export const bytesOf = (parts: (string | Buffer)[]) =>
  Buffer.concat(parts.map((part) => Buffer.from(part)));
export const asks = (...parts: (string | Buffer)[]) => ({
  from: CLIENT,
  to: SERVER,
  data: bytesOf(parts),
});
export const answers = (...parts: (string | Buffer)[]) => ({
  from: SERVER,
  to: CLIENT,
  data: bytesOf(parts),
});
export const OPENS = { from: CLIENT, to: SERVER, event: 'opens' };
export const SERVER_CLOSES = { from: SERVER, to: CLIENT, event: 'closes' };
export const get = (path = '/', more = '') => `GET ${path} HTTP/1.1\r\nHost: api\r\n${more}\r\n`;
export const OK = 'HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok';
export const CHUNKED = 'HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n';
export const chunked = (pieces: Buffer[]) =>
  bytesOf([
    ...pieces.flatMap((each) => [`${each.length.toString(16)}\r\n`, each, '\r\n']),
    '0\r\n\r\n',
  ]);

export type Said = Omit<TrafficEvent, 'time' | 'connection'>;
const timed = (said: Said[]) => said.map((each, time) => ({ time, connection: '1', ...each }));

export async function shown(said: Said[]) {
  const events: TrafficEvent[] = [];
  const sink = decodeTraffic(async (more) => void events.push(...more));
  await sink.onTraffic(timed(said));
  await sink.finish();
  const from = (sender: string) =>
    Buffer.concat(events.flatMap((each) => (each.from === sender && each.data) || []));
  return { events, client: from(CLIENT), server: from(SERVER) };
}

export async function recorded(said: Said[], paths?: string[]) {
  const [exchanges, entries] = [[] as ExchangeInfo[], [] as string[]];
  const sink = recordExchanges({
    paths,
    onExchanges: async (more) => void exchanges.push(...more),
    onHarEntry: (entry) => entries.push(JSON.stringify(entry)),
  });
  await sink.onTraffic(timed(said));
  await sink.finish();
  const lines = exchanges.map(
    ({ method, path, status, size, isComplete }) =>
      `${method} ${path} ${status} ${size}${isComplete ? '' : ' unfinished'}`,
  );
  return {
    exchanges,
    lines,
    leftOut: sink.leftOut().slice(0, -1),
    har: harEntries(HAR_START + entries.join() + HAR_END),
  };
}
