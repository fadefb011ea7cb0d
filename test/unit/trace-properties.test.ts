import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { MAX_HELD_BYTES } from '../../src/trace/flows';
import * as talk from '../support/conversations';
import { lineOf, linesOf, tracer, type Turn } from '../support/traced';

const SEEDED = { seed: 1, numRuns: Number(process.env.PROPERTY_RUNS ?? 60) };
const { postgres, mysql, redis, http1, http2, tls } = talk;
const clientFirst = { ...http2, opening: http2.opening.toReversed() };
const DIALECTS = Object.entries({
  postgres,
  mysql,
  redis,
  http1,
  http2,
  tls,
  'http2 with the client first': clientFirst,
});

/** Users' data, which may hold what looks like a call in any protocol. */
const DECOYS = [
  talk.resp('DEL', 'decoy'),
  talk.PG.message('Q', 'drop table decoy\0'),
  talk.MY.query('drop table decoy'),
];
const value = fc.oneof(
  fc.uint8Array({ maxLength: 60 }).map((each) => Buffer.from(each)),
  fc.constantFrom(...DECOYS).map((decoy) => talk.bytes('a', decoy, 'z')),
);
const batches = fc.array(fc.array(fc.tuple(fc.nat(20), value), { minLength: 1, maxLength: 3 }), {
  minLength: 1,
  maxLength: 6,
});

/** The client sends each batch in one go, and the server then answers it. */
function converse(dialect: talk.Dialect, drawn: [number, Buffer][][]) {
  const speak = dialect.speaker();
  let n = 0;
  const groups = (dialect.pipelines ? drawn : drawn.flat().map((each) => [each])).map((batch) =>
    batch.map(([kind, data]) => speak(++n, kind, data)),
  );
  const turns = groups.flatMap((group): Turn[] => [
    ['client', talk.bytes(...group.map(({ request }) => request))],
    ['server', talk.bytes(...group.map(({ answer }) => answer))],
  ]);
  return { turns, lines: groups.map((group) => group.flatMap(({ lines }) => lines)) };
}

function split(turns: Turn[], sizes: number[]): Turn[] {
  let cut = 0;
  return turns.flatMap(([sender, data]) => {
    const pieces: Turn[] = [];
    for (let rest = Buffer.from(data); rest.length > 0; cut++) {
      const size = sizes[cut % sizes.length]!;
      pieces.push([sender, rest.subarray(0, size)]);
      rest = rest.subarray(size);
    }
    return pieces;
  });
}
const sizes = fc.array(
  fc.oneof(fc.integer({ min: 1, max: 9 }), fc.integer({ min: 1, max: 3000 })),
  { minLength: 1 },
);

/** Whether a line says nothing that the true one does not. It may say that a part is unknown. */
function agrees(shown: string, truth: string) {
  if (shown.includes('before the trace began')) {
    const [, outcome = ''] = shown.split(/ \| (.*)/);
    return outcome === 'answer unknown' || truth.endsWith(outcome);
  }
  const [request] = shown.split(' | answer unknown');
  const isWhole = request === shown;
  const pattern = request!.replace(/[|.]/g, '\\$&').replace('(unknown path)', '\\S+');
  return new RegExp(`^${pattern}${isWhole ? '$' : '( |$)'}`).test(truth);
}

describe.for(DIALECTS)('%s', ([, dialect]) => {
  test('any split into packets gives the same calls', () =>
    fc.assert(
      fc.asyncProperty(batches, sizes, fc.boolean(), async (drawn, cuts, full) => {
        const { turns, lines } = converse(dialect, drawn);
        expect(await linesOf(split([...dialect.opening, ...turns], cuts), { full })).toEqual(
          lines.flat(),
        );
      }),
      SEEDED,
    ));

  test('any starting point gives no wrong call, and misses none from the next turn on', () =>
    fc.assert(
      fc.asyncProperty(batches, sizes, fc.nat(), fc.nat(), async (drawn, cuts, turn, byte) => {
        const { turns, lines } = converse(dialect, drawn);
        const first = turn % turns.length;
        const [sender, data] = turns[first]!;
        const rest: Turn[] = [
          [sender, Buffer.from(data).subarray(byte % data.length)],
          ...turns.slice(first + 1),
        ];
        const shown = (await linesOf(split(rest, cuts), { isOld: true })).filter(
          (line) => !line.startsWith('TCP'),
        );
        const later = lines.slice((first >> 1) + 1).flat();
        const begun = lines[first >> 1]!;
        const early = shown.slice(0, shown.length - later.length);
        expect(shown.length).toBeGreaterThanOrEqual(later.length);
        for (const [at, line] of shown.slice(early.length).entries()) {
          expect(agrees(line, later[at]!), `${line} for ${later[at]}`).toBe(true);
        }
        expect(early.filter((line) => !begun.some((truth) => agrees(line, truth)))).toEqual([]);
      }),
      { ...SEEDED, numRuns: 3 * SEEDED.numRuns },
    ));

  test('any damage causes no crash, and leaves nothing held', () =>
    fc.assert(
      fc.asyncProperty(
        batches,
        sizes,
        fc.array(fc.tuple(fc.nat(), fc.nat(), fc.nat(255)), { minLength: 1 }),
        fc.boolean(),
        async (drawn, cuts, damage, isOld) => {
          const all = [...(isOld ? [] : dialect.opening), ...converse(dialect, drawn).turns];
          const turns = all.map(([sender, data]): [Turn[0], Buffer] => [sender, Buffer.from(data)]);
          for (const [turn, at, byte] of damage) {
            const [, data] = turns[turn % turns.length]!;
            data[at % data.length] = byte;
          }
          const trace = tracer({ full: true });
          trace
            .connect('api', 'db:5432', { isOld })
            .say(...split(turns, cuts))
            .close();
          await trace.after(200);
          expect(trace.pipeline.flows.heldBytes).toBe(0);
          expect(await trace.finish()).toEqual([]);
        },
      ),
      { ...SEEDED, numRuns: 3 * SEEDED.numRuns },
    ));
});

test('random bytes are plain TCP, and each of them is counted', () =>
  fc.assert(
    fc.asyncProperty(
      fc.array(
        fc.tuple(
          fc.constantFrom('client', 'server'),
          fc.noBias(fc.uint8Array({ minLength: 20, maxLength: 200 })),
        ),
      ),
      fc.boolean(),
      async (drawn, isOld) => {
        const lines = await linesOf(
          drawn.map(([sender, data]) => [sender, Buffer.from(data)]),
          { isOld },
        );
        const counted = lines.flatMap((line) =>
          /^TCP (\d+) B sent, (\d+) B received$/.exec(line)!.slice(1),
        );
        const sum = (numbers: number[]) => numbers.reduce((a, b) => a + b, 0);
        expect(sum(counted.map(Number))).toBe(sum(drawn.map(([, data]) => data.length)));
      },
    ),
    { ...SEEDED, numRuns: 5 * SEEDED.numRuns },
  ));

test.for(DIALECTS.filter(([name]) => name !== 'tls'))(
  '%s: requests that are never answered take bounded memory',
  async ([, dialect]) => {
    const trace = tracer({ full: true });
    const connection = trace.connect().say(...dialect.opening);
    const speak = dialect.speaker();
    const { flows } = trace.pipeline;
    const batch = (first: number) =>
      Array.from({ length: 100 }, (_, at) => speak(first + at, 2 * at, Buffer.alloc(500)).request);
    const repeated = talk.bytes(...batch(1));
    for (let n = 1; flows.counts.givenUp === 0 && n < 200_000; n += 100) {
      // Only HTTP/2 numbers its requests.
      connection.ask(
        dialect.speaker === http2.speaker && n > 1 ? talk.bytes(...batch(n)) : repeated,
      );
      if (flows.heldBytes > MAX_HELD_BYTES) break;
    }
    expect(flows.counts.givenUp).toBe(1);
    expect(flows.heldBytes).toBeLessThan(MAX_HELD_BYTES);
  },
);

test.for([
  ['postgres', postgres, talk.PG.message('Q', 'select 1\0'), talk.bytes('D', [0x30, 0, 0, 0])],
  [
    'mysql',
    mysql,
    talk.MY.query('select 1'),
    talk.bytes(talk.MY.packets(1, talk.bytes([1]), talk.MY.column), [255, 255, 254, 3]),
  ],
  ['redis', redis, talk.resp('GET', 'k'), '$500000000\r\n'],
  ['http1', http1, 'GET / HTTP/1.1\r\n\r\n', 'HTTP/1.1 200 OK\r\n\r\n'],
] as const)('%s: a huge answer is not kept', async ([, dialect, request, start]) => {
  const trace = tracer();
  const connection = trace
    .connect()
    .say(...dialect.opening, ['client', request], ['server', start]);
  for (let sent = 0; sent < 200; sent++) connection.answer(Buffer.alloc(65_536, 'x'));
  expect(trace.pipeline.flows.heldBytes).toBeLessThan(100_000);
  expect((await trace.finish()).map(lineOf)).toEqual([
    expect.stringMatching(/^(select|GET) .* unfinished$/),
  ]);
});

test('tls: any records that go on for ever take bounded memory', () =>
  fc.assert(
    fc.property(
      fc.array(
        fc.tuple(
          fc.constantFrom('client', 'server'),
          fc.integer({ min: 20, max: 23 }),
          fc.integer({ min: 1, max: 18_000 }),
        ),
        { minLength: 1 },
      ),
      fc.boolean(),
      (records, hasHandshake) => {
        const trace = tracer({ full: true });
        // This begins a ClientHello of 16 MiB.
        const endless: Turn = ['client', talk.record(22, 100, talk.bytes([1, 255, 255, 255]))];
        const connection = trace.connect().say(...(hasHandshake ? tls.opening : [endless]));
        for (let round = 0; round < 50; round++) {
          for (const [sender, type, size] of records)
            connection.say([sender, talk.record(type, size)]);
          expect(trace.pipeline.flows.heldBytes).toBeLessThan(200_000);
        }
      },
    ),
    SEEDED,
  ));
