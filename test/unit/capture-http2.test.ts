import fc from 'fast-check';
import { once } from 'node:events';
import { connect, constants, createServer, type ClientHttp2Session } from 'node:http2';
import { connect as connectTcp, createServer as createTcpServer, type AddressInfo } from 'node:net';
import { text } from 'node:stream/consumers';
import { gzipSync } from 'node:zlib';
import { expect, test } from 'vitest';
import {
  answers,
  asks,
  CLIENT,
  get,
  OPENS,
  recorded,
  SERVER,
  shown,
  type Said,
} from '../support/http-capture';
import { cut } from '../support/tunnel';

const PADDED = { paddingStrategy: constants.PADDING_STRATEGY_ALIGNED };

function testServer() {
  return createServer({ ...PADDED, maxSendHeaderBlockLength: 1 << 20 }).on(
    'stream',
    async (stream, headers) => {
      const path = headers[':path'];
      const body = await text(stream.on('error', () => undefined));
      if (path === '/reset') return stream.close(constants.NGHTTP2_REFUSED_STREAM);
      if (path === '/push') {
        stream.pushStream(
          { ':path': '/pushed' },
          (_, pushed) => (pushed.respond(), pushed.end('gift')),
        );
      }
      if (path === '/hints') stream.additionalHeaders({ ':status': 103 });
      const isZipped = path === '/gzip';
      stream.respond(
        { 'x-echo': headers['x-note'] ?? '', ...(isZipped && { 'content-encoding': 'gzip' }) },
        { waitForTrailers: path === '/grpc' },
      );
      stream.on('wantTrailers', () => stream.sendTrailers({ 'grpc-status': '5' }));
      stream.end(isZipped ? gzipSync('zipped') : body);
    },
  );
}

/** What Node's own client and server say to each other. */
async function talk(calls: (client: ClientHttp2Session) => Promise<unknown>) {
  const said: Said[] = [];
  const server = testServer();
  const portOf = async (each: ReturnType<typeof createTcpServer>) => {
    await once(each.listen(0, '127.0.0.1'), 'listening');
    return (each.address() as AddressInfo).port;
  };
  const port = await portOf(server);
  const tap = createTcpServer((near) => {
    const far = connectTcp(port, '127.0.0.1');
    near.on('data', (data) => said.push(asks(data))).pipe(far);
    far.on('data', (data) => said.push(answers(data))).pipe(near);
  });
  const client = connect(`http://127.0.0.1:${await portOf(tap)}`, PADDED);
  client.on('stream', (pushed) => pushed.resume());
  await calls(client);
  await new Promise<void>((done) => client.close(done));
  for (const each of [server, tap]) each.close();
  return said;
}

function call(client: ClientHttp2Session, path: string, body = '', headers = {}) {
  const stream = client.request({
    ':method': 'POST',
    ':path': path,
    ':authority': 'api',
    ...headers,
  });
  return new Promise((done) => stream.on('error', done).on('close', done).resume().end(body));
}

const noteOf = (at: number) => `${at} `.repeat(at === 7 ? 12_000 : at).trim();
const NUMBERS = Array.from({ length: 60 }, (_, at) => at + 1);
const MANY = await talk((client) =>
  Promise.all(
    NUMBERS.map((at) => call(client, `/${at}`, 'x'.repeat(at * 9), { 'x-note': noteOf(at) })),
  ),
);

test('streams that run at once keep their headers and bodies, however the bytes are cut', async () => {
  const sizes = fc.array(fc.integer({ min: 3, max: 3000 }), { minLength: 1 });
  const property = fc.asyncProperty(sizes, async (packets) => {
    const { har, leftOut } = await recorded(
      MANY.flatMap((each) => cut(each.data!, packets).map((data) => ({ ...each, data }))),
    );
    expect([har.length, leftOut]).toEqual([NUMBERS.length, []]);
    for (const at of NUMBERS) {
      const { request, response } = har.find(
        (each: { request: { url: string } }) => each.request.url === `http://api/${at}`,
      );
      expect(request).toMatchObject({ httpVersion: 'HTTP/2.0', bodySize: at * 9 });
      expect(response.headers).toContainEqual({ name: 'x-echo', value: noteOf(at) });
      expect(response.content.text).toBe('x'.repeat(at * 9));
    }
  });
  await fc.assert(property, { seed: 1, numRuns: 5 });
});

test('trailers, resets, pushes, interim answers and compression show', async () => {
  const said = await talk(async (client) => {
    for (const path of ['/grpc', '/reset', '/push', '/hints', '/gzip'])
      await call(client, path, 'abc');
  });
  const { lines, exchanges, har, leftOut } = await recorded(said);
  expect(lines.toSorted()).toEqual([
    'GET /pushed 200 4',
    'POST /grpc 200 3',
    `POST /gzip 200 ${gzipSync('zipped').length}`,
    'POST /hints 200 3',
    'POST /push 200 3',
    'POST /reset null 0 unfinished',
  ]);
  expect([exchanges[0]!.grpcStatus, har.at(-1).response.content.text, leftOut]).toEqual([
    5,
    'zipped',
    [],
  ]);
  const { client, server } = await shown(said);
  expect(String(client)).toMatch(/^POST \/grpc HTTP\/2.0\r\n[^]*\r\n\r\nabc/);
  expect(String(server)).toMatch(/^HTTP\/2.0 200\r\n[^]*abcgrpc-status: 5[^]*zipped$/);
});

const hex = (digits: string) => Buffer.from(digits.replaceAll(' ', ''), 'hex');
const PREFACE = 'PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n';
const SETTINGS = hex('000000 04 00 00000000');
/** In stream 1: GET / with no body, and 200 with the body `ok`. */
const REQUEST = hex('000003 01 05 00000001 828684');
const RESPONSE = hex('000001 01 04 00000001 88  000002 00 01 00000001 6f6b');

test('the server may speak first, and an upgraded request has its real answer', async () => {
  expect(
    await recorded([OPENS, answers(SETTINGS), asks(PREFACE, SETTINGS, REQUEST), answers(RESPONSE)]),
  ).toMatchObject({ lines: ['GET / 200 2'], leftOut: [] });
  const upgraded = await recorded([
    asks(get('/up', 'Upgrade: h2c\r\n')),
    answers('HTTP/1.1 101 \r\nUpgrade: h2c\r\n\r\n', SETTINGS),
    asks(PREFACE, SETTINGS),
    answers(RESPONSE),
  ]);
  expect(upgraded).toMatchObject({ lines: ['GET /up 200 2'], leftOut: [] });
});

test('HTTP/2 whose earlier headers are unknown is counted, and never guessed', async () => {
  expect(await recorded([asks(REQUEST), answers(RESPONSE)])).toMatchObject({
    lines: [],
    leftOut: [expect.stringMatching(/HTTP\/2 on an older connection: 33 bytes in 1 connection/)],
  });
  const gap = { from: CLIENT, to: SERVER, event: '7 bytes not captured', lost: 7 };
  expect(await recorded([asks(PREFACE), gap, asks(REQUEST), answers(RESPONSE)])).toMatchObject({
    lines: [],
    leftOut: [expect.stringMatching(/packets missing: 40 bytes/)],
  });
});

test('damaged frames end in a count, and the HAR stays valid', async () => {
  const damage = fc.array(fc.tuple(fc.nat(), fc.nat(), fc.nat(255)), {
    minLength: 1,
    maxLength: 4,
  });
  const said = await talk((client) =>
    Promise.all(['/push', '/grpc'].map((path) => call(client, path, 'abc'))),
  );
  const property = fc.asyncProperty(damage, async (changes) => {
    const copy = said.map((each) => ({ ...each, data: Buffer.from(each.data!) }));
    for (const [piece, at, value] of changes) {
      const { data } = copy[piece % copy.length]!;
      data[at % data.length] = value;
    }
    const { har, leftOut } = await recorded(copy);
    expect(har.length + leftOut.length).toBeGreaterThan(0);
  });
  await fc.assert(property, { seed: 1, numRuns: 300 });
});
