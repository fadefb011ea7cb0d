import { writeFileSync } from 'node:fs';
import { barCharts } from './chart';
import {
  newConnections,
  pings,
  roundTrips,
  slowestOfBurst,
  throughput,
  udpLoss,
  udpRoundTrips,
} from './clients';
import { goals, interleave, portside, recipe, redisWith, serve, table, until } from './measure';

/** Each path has iperf3 on its port, Redis on the next, and a DNS server on the one after. */
const PATHS = {
  'Docker -p': 15000,
  'The recipe': 15010,
  'Portside HAProxy': 15020,
  'Portside kernel': 15030,
  'Portside socat, direct': 15040,
  'Portside socat, hop': 15050,
};
type Path = keyof typeof PATHS;

const mappings = (port: number): string[] =>
  [`${port}:5201`, `${port}:5201/udp`, `${port + 1}:${port + 1}`, `${port + 2}:7/udp`].map(
    (mapping) => `127.0.0.1:${mapping}`,
  );

async function setUp(): Promise<void> {
  // A closed connection keeps its source port for a minute, and Linux is slow to find one once half are
  // taken. Two paths that called the same Redis from the target's namespace would slow each other down.
  const redises = Object.values(PATHS).map((port) => redisWith(`--port ${port + 1}`));
  // dnsmasq answers each datagram from one process, so that the relay is what is measured.
  const servers = `${redises.join(' ')} iperf3 -s >/dev/null & dnsmasq -k -R -u root -g root --pid-file= -p 7 --host-record=a,10.0.0.1 &`;
  await serve(
    'bench-app',
    `--network bench-net -p ${mappings(PATHS['Docker -p']).join(' -p ')}`,
    servers,
  );

  const port = PATHS['The recipe'];
  await recipe('bench-recipe-1', port, 'bench-app', 5201);
  await recipe('bench-recipe-2', port + 1, 'bench-app', port + 1);
  await recipe('bench-recipe-3', port + 2, 'bench-app', 7, 'udp');
  const expose = (path: Path, flags: string): Promise<string> =>
    portside(`expose bench-app ${mappings(PATHS[path]).join()} ${flags}`);
  await expose('Portside HAProxy', '--relay haproxy');
  await expose('Portside kernel', '--relay kernel');
  await expose('Portside socat, direct', '--route direct');
  await expose('Portside socat, hop', '--route hop');
  for (const each of Object.values(PATHS)) await until(() => pings(each + 1));
}

export async function traffic(): Promise<void> {
  await setUp();
  const paths = Object.keys(PATHS) as Path[];
  const across = (
    measure: (port: number) => Promise<number>,
    offset: number,
    only = paths,
  ): Promise<Record<Path, number>> =>
    interleave(
      Object.fromEntries(only.map((path) => [path, () => measure(PATHS[path] + offset)])) as Record<
        Path,
        () => Promise<number>
      >,
    );
  const speed = await across(throughput, 0);
  const trips = await across(roundTrips, 1);
  const fresh = await across(newConnections, 1);
  const burst = await across(
    slowestOfBurst,
    1,
    paths.filter((path) => path !== 'The recipe'),
  );
  const lookups = await across(udpRoundTrips, 2);
  const loss = await across(udpLoss, 0, ['Docker -p', 'Portside socat, hop']);
  table(
    [
      'Path',
      'Gbit/s',
      'Round trips/s',
      'New connections/s',
      'Slowest of 200, s',
      'UDP round trips/s',
      'UDP loss, %',
    ],
    paths.map((path) => [
      path,
      ...[speed, trips, fresh, burst, lookups, loss].map((values) => values[path]),
    ]),
  );
  const toDocker = (values: Record<Path, number>, path: Path): number =>
    values[path] / values['Docker -p'];
  goals([
    ['HAProxy bytes / `-p`', toDocker(speed, 'Portside HAProxy'), 'at least', 1.1],
    ['HAProxy new connections / `-p`', toDocker(fresh, 'Portside HAProxy'), 'at least', 1.2],
    ['HAProxy round trips / `-p`', toDocker(trips, 'Portside HAProxy'), 'at least', 0.9],
    [
      "socat's hop, new connections / its direct route",
      fresh['Portside socat, hop'] / fresh['Portside socat, direct'],
      'at least',
      0.8,
    ],
    [
      'UDP over the hop, round trips / `-p`',
      toDocker(lookups, 'Portside socat, hop'),
      'at least',
      0.7,
    ],
    ['UDP over the hop, loss at 2,500 a second', loss['Portside socat, hop'], 'at most', 0],
  ]);
  if (process.env.BENCH_CHART)
    writeFileSync(
      process.env.BENCH_CHART,
      barCharts({ 'Throughput, Gbit/s': speed, 'New connections a second': fresh }),
    );
}
