// Conversations in each protocol that a trace reads, with the calls that they must give.
import hpack from 'hpack.js';
import { once } from 'node:events';
import { Duplex } from 'node:stream';
import { connect } from 'node:tls';
import { serialize } from 'pg-protocol';
import type { Turn } from './traced';

/** One call, or a few that belong together. */
export interface Exchange {
  request: Buffer;
  answer: Buffer;
  lines: string[];
}

export interface Dialect {
  opening: Turn[];
  /** Returns a maker of one connection's exchanges. `n` is unique, `kind` picks a form, and `value` is users' data. */
  speaker(): (n: number, kind: number, value: Buffer) => Exchange;
  pipelines: boolean;
}

export const bytes = (...parts: (Buffer | string | number[])[]) =>
  Buffer.concat(parts.map((part) => Buffer.from(part as string)));
const big = (value: number, size: number) => {
  const buffer = Buffer.alloc(size);
  return (buffer.writeUIntBE(value, 0, size), buffer);
};
export const little = (value: number, size: number) => big(value, size).reverse();
const pick = (kind: number, forms: (() => Exchange)[]) => forms[kind % forms.length]!();

const backend = (type: string, ...body: (Buffer | string | number[])[]) =>
  bytes(type, big(4 + bytes(...body).length, 4), ...body);
export const PG = {
  message: backend,
  ready: backend('Z', 'I'),
  row: (value: Buffer | string) => backend('D', [0, 1], big(value.length, 4), value),
  done: (tag: string) => backend('C', `${tag}\0`),
  error: (code: string, text: string) => backend('E', `SERROR\0C${code}\0M${text}\0\0`),
  execute: (statement: string, ...values: (Buffer | string)[]) =>
    bytes(serialize.bind({ statement, values }), serialize.execute()),
};

export const postgres: Dialect = {
  pipelines: true,
  opening: [
    ['client', serialize.requestSsl()],
    ['server', 'N'],
    ['client', serialize.startup({ user: 'shop' })],
    ['server', backend('R', big(3, 4))],
    ['client', serialize.password('hunter2')],
    ['server', bytes(backend('R', big(0, 4)), backend('S', 'a\0b\0'), PG.ready)],
  ],
  speaker: () => (n, kind, value) => {
    const text = `select ${n}`;
    const rows = bytes(
      ...Array.from({ length: n % 4 }, () => PG.row(value)),
      PG.done(`SELECT ${n % 4}`),
    );
    const extended = bytes(
      serialize.parse({ name: `s${n}`, text }),
      PG.execute(`s${n}`, value),
      serialize.sync(),
    );
    const failed = [`${text} | ERROR 42703: fault ${n}`];
    return pick(kind, [
      () => ({
        request: serialize.query(text),
        answer: bytes(backend('T', [0, 0]), rows, PG.ready),
        lines: [`${text} | ${n % 4} rows`],
      }),
      () => ({
        request: extended,
        answer: bytes(backend('1'), backend('2'), rows, PG.ready),
        lines: [`${text} | ${n % 4} rows`],
      }),
      () => ({
        request: extended,
        answer: bytes(PG.error('42703', `fault ${n}`), PG.ready),
        lines: failed,
      }),
      () => ({
        request: serialize.query(text),
        answer: bytes(PG.error('42703', `fault ${n}`), PG.ready),
        lines: failed,
      }),
    ]);
  },
};

const packets = (first: number, ...payloads: Buffer[]) =>
  bytes(
    ...payloads.flatMap((payload, at) => [
      little(payload.length, 3),
      [(first + at) & 255],
      payload,
    ]),
  );
export const MY = {
  packets,
  ok: (rows = 0, status = 2) => bytes([0, rows, 0], little(status, 2), [0, 0]),
  eof: bytes([0xfe, 0, 0, 2, 0]),
  column: bytes('\x03def\0\0\0\x01a'),
  error: (text: string) => bytes([0xff], little(1054, 2), '#42S22', text),
  query: (text: string) => packets(0, bytes([3], text)),
  greeting: packets(0, bytes([10], '10.11.6-MariaDB\0', Buffer.alloc(40, 1))),
};

export const mysql: Dialect = {
  pipelines: true,
  opening: [
    ['server', MY.greeting],
    ['client', packets(1, bytes(little(0x200, 4), Buffer.alloc(28), 'shop\0'))],
    ['server', packets(2, bytes([0xfe], 'mysql_clear_password\0'))],
    ['client', packets(3, bytes('hunter2\0'))],
    ['server', packets(4, MY.ok())],
  ],
  speaker: () => (n, kind, value) => {
    const text = `select ${n}`;
    const cell = bytes([0xfc], little(value.length, 2), value);
    const rows = Array.from({ length: n % 4 }, () => cell);
    const lines = [`${text} | ${n % 4} rows`];
    const execute = bytes([0x17], little(0xffff_ffff, 4), [0, 1, 0, 0, 0, 0, 1, 253, 0], cell);
    const prepared = packets(1, bytes([0], little(n, 4), [0, 0, 1, 0, 0, 0, 0]), MY.column, MY.eof);
    return pick(kind, [
      () => ({
        request: MY.query(text),
        answer: packets(1, bytes([1]), MY.column, MY.eof, ...rows, MY.eof),
        lines,
      }),
      () => ({
        request: MY.query(`\0\x01${text}`),
        answer: packets(1, bytes([1]), MY.column, ...rows, bytes([0xfe, 0, 0, 2, 0, 0, 0])),
        lines,
      }),
      () => ({
        request: bytes(packets(0, bytes([0x16], text)), packets(0, execute)),
        answer: bytes(prepared, packets(1, MY.ok(n % 4))),
        lines,
      }),
      () => ({
        request: MY.query(text),
        answer: packets(1, MY.error(`fault ${n}`)),
        lines: [`${text} | ERROR 1054: fault ${n}`],
      }),
    ]);
  },
};

const bulk = (value: Buffer | string) => bytes(`$${Buffer.byteLength(value)}\r\n`, value, '\r\n');
export const resp = (...words: (Buffer | string)[]) =>
  bytes(`*${words.length}\r\n`, ...words.map(bulk));

export const redis: Dialect = {
  pipelines: true,
  opening: [],
  speaker: () => (n, kind, value) =>
    pick(kind, [
      () => ({
        request: resp('SET', `k${n}`, value),
        answer: bytes('+OK\r\n'),
        lines: [`SET k${n}`],
      }),
      () => ({ request: resp('get', `k${n}`), answer: bulk(value), lines: [`GET k${n}`] }),
      () => ({
        request: resp('HGETALL', `k${n}`),
        answer: bytes('%1\r\n', bulk('a'), '~2\r\n_\r\n', bulk(value)),
        lines: [`HGETALL k${n}`],
      }),
      () => ({
        request: resp('LRANGE', `k${n}`, '0', '1'),
        answer: resp('GET', 'decoy'),
        lines: [`LRANGE k${n}`],
      }),
      () => ({
        request: resp('INCR', `k${n}`),
        answer: bytes(`-ERR fault ${n}\r\n`),
        lines: [`INCR k${n} | ERR fault ${n}`],
      }),
    ]),
};

export const http1: Dialect = {
  pipelines: true,
  opening: [],
  speaker: () => (n, kind, value) => {
    const status = 200 + (n % 4);
    const sized = bytes(`Content-Length: ${value.length}\r\n\r\n`, value);
    const chunked = bytes(
      `Transfer-Encoding: chunked\r\n\r\n${(value.length + 1).toString(16)}\r\n.`,
      value,
      '\r\n0\r\n\r\n',
    );
    return {
      request: bytes(`POST /${n} HTTP/1.1\r\nHost: db\r\n`, kind % 2 ? sized : chunked),
      answer: bytes(`HTTP/1.1 ${status} OK\r\n`, kind % 3 ? sized : chunked),
      lines: [`POST /${n} ${status}`],
    };
  },
};

export const frame = (type: number, flags: number, stream: number, payload: Buffer) =>
  bytes(big(payload.length, 3), [type, flags], big(stream, 4), payload);

export function headerEncoder() {
  const compressor = (
    hpack as unknown as { compressor: { create(options: object): Duplex } }
  ).compressor.create({ table: { maxSize: 4096 } });
  return (headers: Record<string, string>): Buffer => {
    compressor.write(Object.entries(headers).map(([name, value]) => ({ name, value })));
    return compressor.read();
  };
}

export const http2: Dialect = {
  pipelines: true,
  opening: [
    ['server', frame(4, 0, 0, bytes())],
    ['client', bytes('PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n', frame(4, 0, 0, bytes()))],
  ],
  speaker() {
    const [fromClient, fromServer] = [headerEncoder(), headerEncoder()];
    return (n, kind, value) => {
      const stream = 2 * n + 1;
      const path = `/shop.Cart/M${kind % 3}`;
      const head = {
        ':method': 'POST',
        ':scheme': 'http',
        ':path': path,
        'content-type': 'application/grpc',
      };
      const answer = frame(1, 4, stream, fromServer({ ':status': '200' }));
      const trailers = frame(1, 5, stream, fromServer({ 'grpc-status': kind % 3 ? '0' : '5' }));
      return {
        request: bytes(frame(1, 4, stream, fromClient(head)), frame(0, 1, stream, value)),
        answer: bytes(answer, frame(0, 0, stream, value), trailers),
        lines: [`POST ${path} ${kind % 3 ? 'OK' : 'NOT_FOUND | NOT_FOUND'}`],
      };
    };
  },
};

export const record = (type: number, size: number, start: Buffer = bytes()) =>
  bytes([type, 3, 3], big(size, 2), Buffer.concat([start], size));

/** The first bytes that Node's own TLS client sends. */
export async function clientHello(servername: string): Promise<Buffer> {
  const wire = new Duplex({ read() {}, write: (chunk) => void wire.emit('sent', chunk) });
  const sending = once(wire, 'sent');
  const client = connect({ socket: wire, servername }).on('error', () => undefined);
  const [hello] = await sending;
  client.destroy();
  return hello;
}

export const tls: Dialect = {
  pipelines: false,
  opening: [
    ['client', await clientHello('db.example')],
    ['server', bytes(record(22, 122), record(20, 1), record(23, 900))],
    ['client', bytes(record(20, 1), record(23, 69))],
  ],
  speaker: () => (_n, _kind, value) => ({
    request: record(23, 40 + value.length, value),
    answer: record(23, 2000, value),
    lines: ['TLS db.example'],
  }),
};
