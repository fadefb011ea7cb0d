import fc from 'fast-check';
import { brotliCompressSync, deflateRawSync, deflateSync, gzipSync } from 'node:zlib';
import { expect, test } from 'vitest';
import { BODY_LIMIT } from '../../src/capture/http/bodies';
import {
  answers,
  asks,
  bytesOf,
  chunked,
  CHUNKED,
  CLIENT,
  get,
  OK,
  recorded,
  SERVER,
  SERVER_CLOSES,
  shown,
} from '../support/http-capture';
import { cut } from '../support/tunnel';

const SEEDED = { seed: 1, numRuns: 100 };

const ENCODINGS = [
  ['identity', (body: Buffer) => body],
  ['gzip', gzipSync],
  ['deflate', deflateSync],
  ['deflate', deflateRawSync],
  ['br', brotliCompressSync],
] as const;

test('a body comes out as it went in, however it is compressed, chunked and cut into packets', async () => {
  const sizes = fc.array(fc.integer({ min: 1, max: 40 }), { minLength: 1 });
  const property = fc.asyncProperty(
    fc.uint8Array({ maxLength: 300 }).map((array) => Buffer.from(array)),
    fc.constantFrom(...ENCODINGS),
    sizes,
    sizes,
    async (body, [name, encode], chunks, packets) => {
      const head = `${CHUNKED}Content-Encoding: ${name}\r\n\r\n`;
      const sent = bytesOf([head, chunked(cut(encode(body), chunks)), OK]);
      const said = [asks(get(), get('/next')), ...cut(sent, packets).map((each) => answers(each))];
      expect((await shown(said)).server).toEqual(bytesOf([head, body, OK]));
      const { lines, har } = await recorded(said);
      expect(lines).toEqual([`GET / 200 ${encode(body).length}`, 'GET /next 200 2']);
      const { text, encoding } = har[0].response.content;
      expect(Buffer.from(text, encoding)).toEqual(body);
    },
  );
  await fc.assert(property, SEEDED);
});

test('whatever follows a request, every byte is shown, and the HAR stays valid', async () => {
  const piece = fc.oneof(
    fc.constantFrom(
      '\r\n',
      '\n',
      OK,
      get(),
      'HTTP/1.1 ',
      '200 OK\r\n',
      '100 \r\n',
      'GET /[%|é" HTTP/1.0\r\n',
    ),
    fc.constantFrom(
      'Content-Length: ',
      '-3',
      'NaN',
      '4',
      'Host: ',
      'a{b}',
      '[::1]',
      'Cookie: a; =b',
      ' ',
    ),
    fc.uint8Array({ maxLength: 5 }).map((array) => Buffer.from(array)),
  );
  const turns = fc.array(fc.tuple(fc.boolean(), fc.array(piece, { minLength: 1 })));
  const property = fc.asyncProperty(turns, async (all) => {
    const said = [
      asks(get()),
      ...all.map(([isClient, parts]) => (isClient ? asks : answers)(...parts)),
    ];
    const sentBy = (sender: string) =>
      Buffer.concat(said.flatMap(({ from, data }) => (from === sender ? data : [])));
    const { client, server } = await shown(said);
    expect([client, server]).toEqual([sentBy(CLIENT), sentBy(SERVER)]);
    expect((await recorded(said)).har.length).toBeGreaterThan(0);
  });
  await fc.assert(property, { ...SEEDED, numRuns: 400 });
});

test.for(['-8\r\n', 'f'.repeat(70_000), '2\r\nabXX\r\n'])(
  'a bad chunk (%#) is shown as bytes',
  async (bad) => {
    const { server } = await shown([asks(get()), answers(`${CHUNKED}\r\n`, bad, 'the rest')]);
    expect(String(server)).toMatch(/^HTTP[^]*the rest$/);
  },
);

test('a body that inflates a thousandfold is decoded up to the limit, and one that is not gzip stays', async () => {
  const answer = (body: Buffer) =>
    answers(
      `HTTP/1.1 200 OK\r\nContent-Encoding: gzip\r\nContent-Length: ${body.length}\r\n\r\n`,
      body,
    );
  const bomb = bytesOf(Array(500).fill(gzipSync(Buffer.alloc(1 << 20))));
  const said = [asks(get()), answer(bomb), asks(get()), answer(Buffer.from('not gzip'))];
  const { events } = await shown(said);
  expect(events[2]!.data!.length).toBe(BODY_LIMIT);
  expect(events[3]!.event).toMatch(/left out/);
  expect(String(events.at(-1)!.data)).toBe('not gzip');
  const contents = (await recorded(said)).har.map((entry) => entry.response.content);
  expect(contents).toMatchObject([
    { size: BODY_LIMIT, comment: 'This is only the start of the body.' },
    { text: 'not gzip', comment: 'It could not be decompressed.' },
  ]);
});

test('answers with no body, interim answers, a body up to the close and a lost packet keep their pairs', async () => {
  const { lines, exchanges } = await recorded([
    asks('HEAD /head HTTP/1.1\r\n\r\n', get('/cached')),
    answers(
      'HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\nHTTP/1.1 304 \r\nContent-Length: 9\r\n\r\n',
    ),
    asks('POST /up HTTP/1.1\r\nExpect: 100-continue\r\nContent-Length: 1\r\n\r\n'),
    answers('HTTP/1.1 100 Continue\r\n\r\n'),
    asks('x'),
    answers(OK),
    asks(get('/lost'), get('/unanswered')),
    answers(OK.slice(0, -1)),
    { from: SERVER, to: CLIENT, event: '1 byte not captured' },
    asks(get('http://api/old?x')),
    answers('HTTP/1.0 200 OK\r\n\r\nall\nof it'),
    SERVER_CLOSES,
  ]);
  expect(lines).toEqual([
    'HEAD /head 200 0',
    'GET /cached 304 0',
    'POST /up 200 2',
    'GET /lost 200 1 unfinished',
    'GET /unanswered null 0 unfinished',
    'GET /old?x 200 9',
  ]);
  expect(exchanges[2]).toMatchObject({ from: 'web', to: 'api:80', durationMs: 3 });
});

test("a container's calls to itself are left out, and a path matches by whole segments", async () => {
  const call = (path: string, isOwn = false) =>
    [asks(get(path)), answers(OK)].map((each) => ({ ...each, isOwn }));
  const said = [
    ...['/v2', '/v20', '/v2?a', '/v2/b', '/a/v2'].flatMap((path) => call(path)),
    ...call('/v2/own', true),
  ];
  const { exchanges } = await recorded(said, ['/v2']);
  expect(exchanges.map(({ path }) => path)).toEqual(['/v2', '/v2?a', '/v2/b']);
});

test('WebSocket frames are unmasked, and from a bad one they are bytes', async () => {
  const upgrade = 'Connection: Upgrade\r\nUpgrade: websocket\r\n';
  // The examples of RFC 6455, section 5.7.
  const [masked, plain] = ['818537fa213d7f9f4d5158', '810548656c6c6f'].map((hex) =>
    Buffer.from(hex, 'hex'),
  );
  const { events } = await shown([
    asks(get('/', upgrade)),
    answers(`HTTP/1.1 101 Switching Protocols\r\n${upgrade}\r\n`, plain!),
    ...cut(masked!, [4]).map((each) => asks(each)),
    asks('junk'),
  ]);
  expect(events.slice(2).map(({ data, event }) => event ?? String(data))).toEqual([
    'Hello',
    'Hello',
    expect.stringMatching(/shown as bytes/),
    'junk',
  ]);
});
