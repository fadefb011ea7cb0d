import { connectionRate } from './clients';
import { goals, median, portside, seconds, table, type Goal } from './measure';
import { duringRun, inCaller, PROJECT, PUBLISHED, REDIS_PORT } from './run-traffic';

const TOTAL = 30_000;
const SAMPLES = 5;
const SAMPLE_SIZE = 1500;
const EXPOSED = 15_000;

/** Opens this many connections, and returns their rate. */
type Client = (count: number) => Promise<number>;

interface Result {
  first: number;
  /** The seconds that TOTAL connections took. Linux keeps a closed connection's port for 60. */
  time: number;
  last: number;
}

async function sampleRate(client: Client): Promise<number> {
  const rates: number[] = [];
  while (rates.length < SAMPLES) rates.push(await client(SAMPLE_SIZE));
  return median(rates);
}

async function endure(client: Client): Promise<Result> {
  let first = 0;
  const time = await seconds(async () => {
    first = await sampleRate(client);
    await client(TOTAL - SAMPLES * SAMPLE_SIZE);
  });
  return { first, time, last: await sampleRate(client) };
}

/** The rate of new connections at first, and after many. Each path calls from an address of its own. */
export function lasting(): Promise<void> {
  return duringRun(async (neighbour, api) => {
    await portside(
      `expose ${PROJECT}-db-1 ${EXPOSED}:${REDIS_PORT} --relay haproxy --name bench-lasting`,
    );
    const ours: [string, Result][] = [
      ['expose, on HAProxy', await endure((count) => connectionRate(count, EXPOSED))],
      [
        'run, to a neighbour',
        await endure((count) => connectionRate(count, REDIS_PORT, neighbour)),
      ],
      [
        'run, from a caller',
        await endure((count) => connectionRate(count, REDIS_PORT, api, inCaller)),
      ],
    ];
    // Docker's proxy hangs up when it finds no source port at all, and redis-benchmark then gives up.
    const published = await endure((count) =>
      connectionRate(count, PUBLISHED + REDIS_PORT).catch(() => 0),
    );
    table(
      ['Path', 'New connections/s at first', '30,000 took, s', 'After them', 'Ratio'],
      [['Docker -p', published] as const, ...ours].map(([path, { first, time, last }]) => [
        path,
        first,
        time,
        last,
        last / first,
      ]),
    );
    goals(
      ours.map(([path, { first, last }]): Goal => [
        `${path}: later rate / first rate`,
        last / first,
        'at least',
        0.8,
      ]),
    );
  });
}
