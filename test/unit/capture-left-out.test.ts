import fc from 'fast-check';
import { expect, test } from 'vitest';
import { BODY_LIMIT } from '../../src/capture/http/bodies';
import {
  answers,
  asks,
  bytesOf,
  CHUNKED,
  CLIENT,
  get,
  OK,
  OPENS,
  recorded,
  SERVER,
  SERVER_CLOSES,
  shown,
  type Said,
} from '../support/http-capture';
import { cut } from '../support/tunnel';

const hex = (text: string) => Buffer.from(text, 'hex');
const gap = (from: string, to: string) => ({ from, to, event: '7 bytes not captured', lost: 7 });

const SERVED = [
  ['QUERY /q', 'QUERY /q HTTP/1.1\r\nContent-Length: 1\r\n\r\nx'],
  ['VERSION-CONTROL /v', 'VERSION-CONTROL /v HTTP/1.1\r\n\r\n'],
  ['my_verb2 /own', 'my_verb2 /own HTTP/1.1\r\n\r\n'],
  ['GET /blank', `\r\n\r\n${get('/blank')}\r\n`],
  ['GET /long', get('/long', `Cookie: ${'a'.repeat(900_000)}\r\n`)],
  [`GET /${'p'.repeat(5000)}`, get(`/${'p'.repeat(5000)}`)],
  ['GET /voilà', get('/voilà')],
  ['GET /a b', 'GET  /a b  HTTP/1.1 \nHost : api\nFolded: a\n b\nno colon\n\n'],
  ['OPTIONS *', 'OPTIONS * HTTP/1.1\r\n\r\n'],
  ['PUT /twice', 'PUT /twice HTTP/1.1\r\nContent-Length: 1\r\nContent-Length: 1\r\n\r\nx'],
  [
    'PUT /coded',
    'PUT /coded HTTP/1.1\r\nTransfer-Encoding: gzip, Chunked\r\n\r\n1;a=b\r\nx\r\n0\r\nSum: 1\r\n\r\n',
  ],
  [
    'PUT /no-upgrade',
    'PUT /no-upgrade HTTP/1.1\r\nConnection: Upgrade\r\nUpgrade: h2c\r\nTransfer-Encoding: chunked\r\n\r\n1\r\nx\r\n0\r\n\r\n',
  ],
] as const;

test.for(SERVED)(
  'an odd request (%#) shows, first on a connection or later',
  async ([line, text]) => {
    const call = [asks(text), answers(OK)];
    const { lines, leftOut, har } = await recorded([...call, ...call]);
    expect(lines).toEqual([`${line} 200 2`, `${line} 200 2`]);
    expect([har.length, leftOut]).toEqual([2, []]);
  },
);

test('a request shows however it is cut into packets', async () => {
  const sizes = fc.array(fc.integer({ min: 1, max: 30 }), { minLength: 1 });
  const property = fc.asyncProperty(fc.constantFrom('', '\r\n'), sizes, async (blank, packets) => {
    const pieces = cut(bytesOf([blank, get('/à')]), packets).map((each) => asks(each));
    expect(await recorded([OPENS, ...pieces, answers(OK)])).toMatchObject({
      lines: ['GET /à 200 2'],
      leftOut: [],
    });
  });
  await fc.assert(property, { seed: 1 });
});

test('each of 1,000 pipelined requests gets its own answer', async () => {
  const numbers = Array.from({ length: 1000 }, (_, at) => at);
  const answer = (size: number) =>
    `HTTP/1.1 200 OK\r\nContent-Length: ${size}\r\n\r\n${'x'.repeat(size)}`;
  const { lines } = await recorded([
    asks(...numbers.map((at) => get(`/${at}`))),
    answers(...numbers.map(answer)),
  ]);
  expect(lines).toEqual(numbers.map((at) => `GET /${at} 200 ${at}`));
});

test('requests show after a refused one whose body was never sent', async () => {
  const upload = 'POST /up HTTP/1.1\r\nExpect: 100-continue\r\nContent-Length: 5000\r\n\r\n';
  const denial = 'HTTP/1.1 401 \r\nContent-Length: 0\r\n\r\n';
  const { lines, leftOut } = await recorded([
    asks(upload),
    answers(denial),
    asks(get('/2')),
    answers(OK),
  ]);
  expect([lines, leftOut]).toEqual([['POST /up 401 0', 'GET /2 200 2'], []]);
});

test('the trailers of a chunked body show', async () => {
  const answer = 'HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n0\r\ngrpc-status: 5\r\n\r\n';
  const { server } = await shown([asks(get()), answers(answer)]);
  expect(server.toString()).toContain('grpc-status: 5');
});

const REFUSAL = 'HTTP/1.1 431 \r\nContent-Length: 0\r\n\r\n';
const SWITCH = 'HTTP/1.1 101 \r\nUpgrade: websocket\r\n\r\n';

test.for<[string, Said[], string[], RegExp]>([
  ['TLS', [OPENS, asks(hex('1603010001ff')), answers('any')], [], /TLS: 9 bytes in 1 connection/],
  ['older TLS', [asks(hex('1703030001ff'))], [], /TLS: 6 bytes/],
  ['Redis', [OPENS, asks('PING\r\n'), answers('+PONG\r\n')], [], /not HTTP: 13 bytes/],
  ['UDP', [{ ...asks(get()), isWhole: true }], [], /UDP: 29 bytes/],
  [
    'a refusal',
    [OPENS, { from: SERVER, to: CLIENT, event: 'refuses' }],
    [],
    /refused: 1 connection/,
  ],
  [
    'an older answer',
    [answers(OK), asks(get()), answers(OK)],
    ['GET / 200 2'],
    /before the capture.*: 40 bytes/,
  ],
  ['a lost request', [OPENS, gap(CLIENT, SERVER), answers(OK)], [], /missing: 47 bytes/],
  [
    'a gap in an upload',
    [
      asks('PUT / HTTP/1.1\r\nContent-Length: 9\r\n\r\n'),
      gap(CLIENT, SERVER),
      asks('89'),
      answers(OK),
    ],
    ['PUT / 200 2'],
    /missing: 9 bytes/,
  ],
  [
    'a bad length',
    [asks(get('/', 'Content-Length: x\r\n'), 'body'), answers(REFUSAL)],
    ['GET / 431 0'],
    /malformed.*: 4 bytes/,
  ],
  [
    'a bad chunk',
    [asks(get()), answers(CHUNKED, '\r\nzz\r\n')],
    ['GET / 200 0 unfinished'],
    /malformed.*: 4 bytes/,
  ],
  [
    'an early answer',
    [asks('GET / HTTP/1.1\r\nA: '), answers(REFUSAL), SERVER_CLOSES],
    ['GET / 431 0'],
    /cut short: 19 bytes/,
  ],
  [
    'a huge head',
    [asks(get('/', `A: ${'a'.repeat(1 << 20)}\r\n`)), answers(OK)],
    ['GET / 200 2'],
    /over 1 MiB.*: 1048610 bytes/,
  ],
  [
    'an answer too many',
    [asks(get()), answers(OK, REFUSAL)],
    ['GET / 200 2'],
    /was not seen: 1 connection/,
  ],
  [
    'a WebSocket',
    [asks(get()), answers(SWITCH, hex('810161'))],
    ['GET / 101 0'],
    /WebSocket messages: 3 bytes/,
  ],
  [
    'a tunnel',
    [asks('CONNECT a:1 HTTP/1.1\r\n\r\n'), answers('HTTP/1.1 200 \r\n\r\n'), asks('abc')],
    ['CONNECT a:1 200 0'],
    /CONNECT.*: 3 bytes/,
  ],
])('%s is counted', async ([, said, lines, sentence]) => {
  expect(await recorded(said)).toMatchObject({ lines, leftOut: [expect.stringMatching(sentence)] });
});

test('a connection that holds too much is counted from there, and no later answer is paired', async () => {
  const large = asks(get('/large', `A: ${'a'.repeat(1_000_000)}\r\n`));
  const said = [...Array(70).fill(large), asks(get('/late')), answers(OK)];
  const { exchanges, leftOut } = await recorded(said, ['/late']);
  expect(exchanges).toEqual([]);
  expect(leftOut).toEqual([
    expect.stringMatching(/too many open requests: 2000\d+ bytes/),
    'Left out 68 requests for other paths.',
  ]);
});

const zstdAnswer = (body: Buffer) => [
  asks(get()),
  answers(
    `HTTP/1.1 200 OK\r\nContent-Encoding: zstd\r\nContent-Length: ${body.length}\r\n\r\n`,
    body,
  ),
];
const zstdContent = async (body: Buffer) =>
  (await recorded(zstdAnswer(body))).har[0].response.content;
/** A frame's header with a window of 2 ** (10 + exponent) bytes (RFC 8878). */
const zstdHeader = (exponent: number) => bytesOf([hex('28b52ffd00'), Buffer.of(exponent << 3)]);
/** Blocks that repeat the letter a: 128 KiB of it, one, and one that ends the frame. */
const [LONG_RUN, SHORT_RUN, LAST_RUN] = [hex('02001061'), hex('0a000061'), hex('0b000061')];

test('zstd is decoded, also in several frames', async () => {
  // The zstd program made this frame.
  const frame = hex('28b52ffd0458b50000786120626f647920696e207a7374640a01001aa2ce3a612b4486');
  const text = 'a body in zstd\n'.repeat(20);
  expect(await zstdContent(bytesOf([frame, frame]))).toEqual({
    size: 600,
    mimeType: '',
    text: text + text,
  });
  expect(String((await shown(zstdAnswer(frame))).server)).toContain(text);
});

test('zstd is decoded only as far as its limits and its data go', async () => {
  const onlyStart = { comment: 'This is only the start of the body.' };
  const undecoded = { comment: 'It could not be decompressed.' };
  const bomb = bytesOf([zstdHeader(7), ...Array(100_000).fill(LONG_RUN), LAST_RUN]);
  expect(await zstdContent(bomb)).toMatchObject({ size: BODY_LIMIT, ...onlyStart });
  const crumbs = bytesOf([zstdHeader(13), ...Array(100_000).fill(SHORT_RUN), LAST_RUN]);
  expect(await zstdContent(crumbs)).toMatchObject({ size: 1025, ...onlyStart });
  expect(await zstdContent(bytesOf([zstdHeader(7), SHORT_RUN]))).toMatchObject({
    text: 'a',
    ...onlyStart,
  });
  expect(await zstdContent(bytesOf([zstdHeader(20), LAST_RUN]))).toMatchObject(undecoded);
  expect(await zstdContent(Buffer.from('not zstd'))).toMatchObject({
    text: 'not zstd',
    ...undecoded,
  });
});
