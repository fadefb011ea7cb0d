import { expect, test } from 'vitest';
import { TraceView } from '../../src/cli/trace-view';
import type { CallInfo } from '../../src/model/api';
import { parseDuration } from '../../src/model/duration';
import { PG, resp } from '../support/conversations';
import { tracer } from '../support/traced';

type Tracer = ReturnType<typeof tracer>;

/** Opens a request, and returns the function that answers it. */
function request(trace: Tracer, from: string, to: string, path: string, traceId?: string) {
  const header = traceId ? `traceparent: 00-${traceId.repeat(32)}-${'1'.repeat(16)}-01\r\n` : '';
  const connection = trace.connect(from, `${to}:80`).ask(`GET ${path} HTTP/1.1\r\n${header}\r\n`);
  return (status = 200) =>
    void connection.answer(`HTTP/1.1 ${status} X\r\nContent-Length: 0\r\n\r\n`);
}

function command(trace: Tracer, from: string, key: string, { ms = 0, answer = '+OK' } = {}) {
  const connection = trace.connect(from, 'cache:6379').ask(resp('GET', key));
  trace.sleep(ms);
  connection.answer(`${answer}\r\n`);
}

/** The summary of each call's parent, by the call's own. */
const parents = (calls: CallInfo[]) =>
  Object.fromEntries(
    calls.map(({ summary, parent }) => [
      summary,
      parent && calls.find(({ id }) => id === parent)!.summary,
    ]),
  );

test("a call stands below its caller's only open request, and by itself if there are several or none", async () => {
  const trace = tracer();
  const first = request(trace, 'web', 'api', '/first');
  command(trace, 'api', 'alone');
  command(trace, 'worker', 'other');
  const second = request(trace, 'web', 'api', '/second');
  command(trace, 'api', 'both');
  first();
  command(trace, 'api', 'later');
  second();
  command(trace, 'api', 'after');
  expect(parents(await trace.after(1))).toMatchObject({
    'GET alone': 'GET /first 200',
    'GET other': null,
    'GET both': null,
    'GET later': 'GET /second 200',
    'GET after': null,
  });
  expect(trace.pipeline.tally.notes({} as never)).toContain(
    'Could not place 1 call below a request, since the caller had several open.',
  );
});

test("one replica's request does not cause another's call", async () => {
  const trace = tracer();
  const answers = [request(trace, 'web', 'api#1', '/1'), request(trace, 'web', 'api#2', '/2')];
  for (const replica of [1, 2, 3]) command(trace, `api#${replica}`, `k${replica}`);
  answers.forEach((answer) => answer());
  expect(parents(await trace.after(1))).toMatchObject({
    'GET k1': 'GET /1 200',
    'GET k2': 'GET /2 200',
    'GET k3': null,
  });
});

test('traceparent decides among several requests, also after the answer, and against the time', async () => {
  const trace = tracer();
  const [a, b] = [request(trace, 'web', 'api', '/a', 'a'), request(trace, 'web', 'api', '/b', 'b')];
  request(trace, 'api', 'stock', '/of-a', 'a')();
  const comment = `select 1 /*traceparent='00-${'b'.repeat(32)}-${'2'.repeat(16)}-01'*/`;
  trace
    .connect('api', 'db:5432', { isOld: true })
    .ask(PG.message('Q', `${comment}\0`))
    .answer(PG.ready);
  a();
  request(trace, 'api', 'stock', '/late', 'a')();
  request(trace, 'api', 'stock', '/foreign', 'c')();
  b();
  expect(parents(await trace.after(200))).toMatchObject({
    'GET /of-a 200': 'GET /a 200',
    [comment]: 'GET /b 200',
    'GET /late 200': 'GET /a 200',
    'GET /foreign 200': null,
  });
});

test('a request comes after its calls, even those of an old connection, but does not wait for one that outlasts it', async () => {
  const trace = tracer();
  const answer = request(trace, 'web', 'api', '/a');
  trace.connect('api', 'cache:6379', { isOld: true }).ask(resp('GET', 'old')).answer('+OK\r\n');
  const slow = trace.connect('api', 'cache:6379').ask(resp('BLPOP', 'jobs', '0'));
  answer();
  expect(await trace.after(1)).toEqual([]);
  const calls = await trace.after(200);
  expect(calls.map(({ summary }) => summary)).toEqual(['GET old', 'GET /a 200']);
  slow.answer('*-1\r\n');
  expect(await trace.after(1)).toMatchObject([{ summary: 'BLPOP jobs', parent: calls[1]!.id }]);
});

test('a request stays whole when a slow one follows it at once on an older connection', async () => {
  const trace = tracer({ isGrouped: true });
  const kept = trace.connect('web', 'api:80', { isOld: true });
  const answerFast = request(trace, 'host', 'web', '/outer');
  kept.ask('GET /fast HTTP/1.1\r\n\r\n');
  command(trace, 'api', 'k');
  kept.answer('HTTP/1.1 204 OK\r\n\r\n');
  answerFast();
  kept.ask('GET /slow HTTP/1.1\r\n\r\n');
  expect(await trace.after(400)).toEqual([]);
  kept.answer('HTTP/1.1 204 OK\r\n\r\n');
  expect(parents(await trace.after(1))).toEqual({
    'GET k': 'GET /fast 204',
    'GET /fast 204': 'GET /outer 200',
    'GET /outer 200': null,
    'GET /slow 204': null,
  });
});

test.for([
  [{ slowMs: 200 }, ['GET before', 'GET slow', 'GET /slow 200']],
  [{ failed: true }, ['GET bad', 'GET after', 'GET /caught 200']],
  [{ services: ['web'] }, ['GET /slow 200', 'GET /caught 200', 'GET /fine 200']],
] as const)('%o keeps the whole request around what it finds', async ([selection, expected]) => {
  const trace = tracer(selection as object);
  const within = (path: string, work: () => void) => {
    const answer = request(trace, 'web', 'api', path);
    work();
    answer();
  };
  within(
    '/slow',
    () => (command(trace, 'api', 'before'), command(trace, 'api', 'slow', { ms: 300 })),
  );
  within(
    '/caught',
    () => (command(trace, 'api', 'bad', { answer: '-ERR' }), command(trace, 'api', 'after')),
  );
  within('/fine', () => command(trace, 'api', 'fine'));
  expect((await trace.after(1)).map(({ summary }) => summary)).toEqual(expected);
});

test('a parent that is not shown is not named', async () => {
  const trace = tracer({ services: ['cache'] });
  const answer = request(trace, 'web', 'api', '/a');
  command(trace, 'api', 'k');
  answer();
  expect(await trace.after(1)).toMatchObject([{ summary: 'GET k', parent: null }]);
});

test('the calls below a stream that stays open are shown without it', async () => {
  const trace = tracer({ isGrouped: true });
  request(trace, 'web', 'api', '/events');
  command(trace, 'api', 'k');
  expect(await trace.after(9000)).toEqual([]);
  expect(await trace.after(2000)).toMatchObject([{ summary: 'GET k' }]);
  expect(await trace.finish()).toMatchObject([
    { summary: 'GET /events', note: 'unfinished', error: null },
  ]);
});

function call(
  id: number,
  parent: number | null,
  to: string,
  summary: string,
  rest: Partial<CallInfo> = {},
): CallInfo {
  const protocol = to.startsWith('db') ? 'postgres' : 'http';
  return {
    id,
    parent,
    time: '',
    from: parent ? 'api' : 'web',
    to,
    protocol,
    summary,
    error: null,
    durationMs: 2,
    ...rest,
  };
}

test('the terminal folds repeats, fits its width, and keeps traffic as text', () => {
  const product = (n: number) =>
    `select id, name, price, weight, colour, size from products where id = ${n}`;
  const text = new TraceView(false, () => 84).format([
    call(2, 1, 'db:5432', product(1), { rows: 1 }),
    call(3, 1, 'rates.example:443', 'TLS', { protocol: 'tls', durationMs: 908 }),
    call(4, 1, 'db:5432', product(2), { rows: 1 }),
    call(5, 1, 'db:5432', 'insert \x1b[2J', { error: 'ERROR 1:\nno' }),
    call(1, null, 'api:3000', 'GET /report 500', {
      error: '500 Internal Server Error',
      durationMs: 2289,
    }),
  ]);
  expect(
    text
      .trimEnd()
      .split('\n')
      .map((line) => [line.length, line.replace(/(?<=\S) {2,}/g, '  ')]),
  ).toEqual([
    [84, 'web > api  GET /report 500  2289 ms'],
    [84, '  api > db  select … from products where id = ?  ×2  2 rows  4 ms'],
    [84, '  api > rates.example:443  TLS  908 ms'],
    [84, '  api > db  insert \\x1b[2J  ERROR 1: no  2 ms'],
  ]);
});

test('a time needs its unit', () => {
  expect(['200ms', '1.5s', ' 2M', 7].map((value) => parseDuration(value, 'slow'))).toEqual([
    200, 1500, 120_000, 7,
  ]);
  for (const value of ['200', 'fast', '-1s', '', -1, NaN])
    expect(() => parseDuration(value, 'slow')).toThrow(/slow needs a time/);
});
