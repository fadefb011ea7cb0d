import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { newConnections, pings, roundTrips, throughput, type Runner } from './clients';
import {
  addressOf,
  APP,
  CLI,
  docker,
  goals,
  interleave,
  REDIS,
  redisWith,
  serve,
  table,
  temporaryFolder,
  until,
  type Goal,
} from './measure';

export const PROJECT = 'bench-run';
const IPERF = 5201;
export const REDIS_PORT = 6379;
/** What each port of the servers is added to, where they are published and where they are on this machine. */
export const PUBLISHED = 10_000;
const HERE = 11_000;

const MEASURES = [
  ['bytes', IPERF, throughput],
  ['new connections', REDIS_PORT, newConnections],
  ['round trips', REDIS_PORT, roundTrips],
] as const;

export const inCaller: Runner = (program, line) =>
  docker(`exec ${PROJECT}-caller-1 ${program} ${line}`);

function composeFile(): string {
  const service = (script: string): object => ({
    image: APP,
    init: true,
    command: ['sh', '-c', `${script} sleep 86400`],
  });
  const db = {
    ...service(`${REDIS} iperf3 -s >/dev/null &`),
    ports: [IPERF, REDIS_PORT].map((port) => `127.0.0.1:${PUBLISHED + port}:${port}`),
  };
  const api = { ...service(''), environment: { DB_HOST: 'db' } };
  // Without this the caller itself runs out of source ports, whatever it calls.
  const caller = { ...service(''), sysctls: { 'net.ipv4.tcp_tw_reuse': 1 } };
  return JSON.stringify({ services: { api, caller, db } });
}

async function compare(neighbour: string, api: string): Promise<void> {
  const results: Record<string, number>[] = [];
  const all: Goal[] = [];
  for (const [what, port, client] of MEASURES) {
    const { 'Docker -p': published, ...ours } = await interleave({
      'Docker -p': () => client(PUBLISHED + port),
      'run, to a neighbour': () => client(port, neighbour),
      'run, from a caller': () => client(port, api, inCaller),
    });
    results.push({ 'Docker -p': published, ...ours });
    for (const [path, value] of Object.entries(ours)) {
      all.push([`${path}: ${what} / \`-p\``, value / published, 'at least', 0.9]);
    }
  }
  table(
    ['Path', 'Gbit/s', 'New connections/s', 'Round trips/s'],
    Object.keys(results[0]!).map((path) => [path, ...results.map((values) => values[path])]),
  );
  goals(all);
}

/** `measure` gets the addresses of `db` and of `api`. Neither is looked up again, as none is for a call to 127.0.0.1. */
export async function duringRun(
  measure: (neighbour: string, api: string) => Promise<void>,
): Promise<void> {
  const folder = temporaryFolder();
  const compose = (line: string): Promise<string> =>
    docker(`compose -p ${PROJECT} --project-directory ${folder} ${line}`);
  writeFileSync(join(folder, 'compose.yaml'), composeFile());
  await compose('up -d');
  await until(() => pings(PUBLISHED + REDIS_PORT));
  const mappings = [IPERF, REDIS_PORT].map((port) => `${port}:${HERE + port}`);
  const command = ['sh', '-c', 'echo "$DB_HOST"; read -r _'];
  const args = [CLI, 'run', '-p', PROJECT, 'api', ...mappings, '--no-names', '--', ...command];
  const child = spawn(process.execPath, args, { stdio: ['pipe', 'pipe', 'ignore'] });
  const ended = once(child, 'close');
  try {
    const [address] = (await Promise.race([once(child.stdout, 'data'), ended])) as [Buffer];
    const redis = redisWith(`--bind 127.0.0.1 --port ${HERE + REDIS_PORT}`);
    await serve(
      'bench-host',
      '--network host',
      `${redis} iperf3 -s -B 127.0.0.1 -p ${HERE + IPERF} >/dev/null &`,
    );
    await until(() => pings(HERE + REDIS_PORT));
    await measure(String(address).trim(), await addressOf(`${PROJECT}-api-1`));
  } finally {
    child.stdin.end();
    await ended;
    await compose('down -t 0');
  }
}

/** Traffic through a `portside run`, in both directions, beside this machine's calls through -p. */
export function runTraffic(): Promise<void> {
  return duringRun(compare);
}
