import { writeFileSync } from 'node:fs';
import { barCharts } from './chart';
import {
  newConnections,
  pings,
  roundTrips,
  slowestOfBurst,
  throughput,
  udpLoss,
  udpRate,
  udpRoundTrips,
} from './clients';
import { goals, interleave, portside, recipe, REDIS, serve, table, until } from './measure';

/** Each path has iperf3 on its port, Redis on the next, and a DNS server on the one after. */
const PATHS = {
  'Docker -p': 15000,
  'The recipe': 15010,
  HAProxy: 15020,
  'Portside kernel': 15030,
  'Portside direct': 15040,
  'Portside hop': 15050,
  'Hop, published front': 15060,
};
type Path = keyof typeof PATHS;

const mappings = (port: number, address = '127.0.0.1'): string[] =>
  [`${port}:5201`, `${port}:5201/udp`, `${port + 1}:6379`, `${port + 2}:7/udp`].map(
    (mapping) => `${address}:${mapping}`,
  );

async function setUp(): Promise<void> {
  // dnsmasq answers each datagram from one process, so that the relay is what is measured.
  const servers = `${REDIS} iperf3 -s >/dev/null & dnsmasq -k -R -u root -g root --pid-file= -p 7 --host-record=a,10.0.0.1 &`;
  const published = (port: number): string =>
    `--network bench-net -p ${mappings(port).join(' -p ')}`;
  await serve('bench-app', published(PATHS['Docker -p']), servers);
  await serve('bench-far', '', servers);

  const port = PATHS['The recipe'];
  await recipe('bench-recipe-1', port, 'bench-app', 5201);
  await recipe('bench-recipe-2', port, 'bench-app', 5201, 'udp');
  await recipe('bench-recipe-3', port + 1, 'bench-app', 6379);
  await recipe('bench-recipe-4', port + 2, 'bench-app', 7, 'udp');
  const proxies = [5201, 6379].map(
    (to) => `listen p${to}\n bind :${to}\n server app bench-app:${to}`,
  );
  const config = [
    'defaults\n mode tcp\n maxconn 4096\n timeout connect 10s\n timeout client 1m\n timeout server 1m',
    ...proxies,
  ];
  await serve(
    'bench-haproxy',
    published(PATHS.HAProxy),
    `echo '${config.join('\n')}' >/tmp/c; haproxy -f /tmp/c &`,
  );

  const expose = (target: string, path: Path, flags: string, address?: string): Promise<string> =>
    portside(`expose ${target} ${mappings(PATHS[path], address).join()} ${flags}`);
  // iperf3 binds its UDP port only during a test.
  await expose('bench-app', 'Portside kernel', '--relay kernel');
  await portside(
    `expose bench-app ${mappings(PATHS['Portside direct']).toSpliced(1, 1).join()} --relay socat`,
  );
  await expose('bench-far', 'Portside hop', '');
  // An allow-list makes the hop publish its port, as it does on an engine in a VM.
  await expose('bench-far', 'Hop, published front', '--allow 172.16.0.0/12', '0.0.0.0');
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
  const burst = await across(slowestOfBurst, 1);
  const keepsFlows: Path[] = ['Docker -p', 'Portside kernel'];
  const [rate, loss] = [await across(udpRate, 0, keepsFlows), await across(udpLoss, 0, keepsFlows)];
  const lookups = await across(
    udpRoundTrips,
    2,
    paths.filter((path) => path !== 'HAProxy'),
  );
  table(
    [
      'Path',
      'Gbit/s',
      'Round trips/s',
      'New connections/s',
      'Slowest of 200, s',
      'UDP round trips/s',
      'UDP, 1000s/s',
      'UDP loss, %',
    ],
    paths.map((path) => [
      path,
      ...[speed, trips, fresh, burst, lookups, rate, loss].map((values) => values[path]),
    ]),
  );
  goals([
    ['Kernel throughput / `-p`', speed['Portside kernel'] / speed['Docker -p'], 'at least', 0.8],
    [
      'Kernel new connections / `-p`',
      fresh['Portside kernel'] / fresh['Docker -p'],
      'at least',
      0.6,
    ],
    [
      'Kernel new connections / recipe',
      fresh['Portside kernel'] / fresh['The recipe'],
      'at least',
      10,
    ],
    ['Direct throughput / recipe', speed['Portside direct'] / speed['The recipe'], 'at least', 3],
    ['Direct throughput / HAProxy', speed['Portside direct'] / speed.HAProxy, 'at least', 1],
    [
      'Direct new connections / recipe',
      fresh['Portside direct'] / fresh['The recipe'],
      'at least',
      1,
    ],
    [
      'Direct slowest of 200 / recipe',
      burst['Portside direct'] / burst['The recipe'],
      'at most',
      0.5,
    ],
    ['Hop throughput / recipe', speed['Portside hop'] / speed['The recipe'], 'at least', 2],
    ['Hop slowest of 200 / recipe', burst['Portside hop'] / burst['The recipe'], 'at most', 0.5],
  ]);
  if (process.env.BENCH_CHART)
    writeFileSync(
      process.env.BENCH_CHART,
      barCharts({ 'Throughput, Gbit/s': speed, 'New connections a second': fresh }),
    );
}
