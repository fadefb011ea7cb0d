import { spawn, type ChildProcessWithoutNullStreams } from 'node:child_process';
import { once } from 'node:events';
import { realpathSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { createInterface } from 'node:readline';
import {
  APP,
  CLI,
  cpuSeconds,
  docker,
  goals,
  interleave,
  residentMiB,
  run,
  seconds,
  table,
  temporaryFolder,
} from './measure';

const PROJECT = 'bench-trace';
const LOAD_SECONDS = Number(process.env.BENCH_TRACE_SECONDS ?? 60);
const NGINX = `daemon off; events {} http { access_log off; keepalive_requests 1000000; keepalive_timeout 600; server { return 200 ok; } }`;

async function composeUp(folder: string, services: object): Promise<void> {
  writeFileSync(join(folder, 'compose.yaml'), JSON.stringify({ name: PROJECT, services }));
  await docker(`compose --project-directory ${folder} up -d --wait --remove-orphans`);
}

async function startTrace(): Promise<ChildProcessWithoutNullStreams> {
  const child = spawn(process.execPath, [CLI, 'trace', '-p', PROJECT, '--json']);
  const [said] = (await once(child.stderr, 'data')) as [Buffer];
  if (!said.includes('Tracing')) throw new Error(String(said));
  return child;
}

async function stop(trace: ChildProcessWithoutNullStreams): Promise<void> {
  trace.kill('SIGINT');
  await once(trace, 'close');
}

async function startSeconds(): Promise<number> {
  const measure = async (): Promise<number> => {
    const starting = startTrace();
    const time = await seconds(() => starting);
    await stop(await starting);
    return time;
  };
  return (await interleave({ measure })).measure;
}

function stores(folder: string): object {
  writeFileSync(join(folder, 'nginx.conf'), NGINX);
  const listens = (port: number): object => ({
    test: `netstat -ltn | grep -q :${port}`,
    interval: '1h',
    start_period: '60s',
    start_interval: '500ms',
  });
  return {
    web: { image: APP, command: 'nginx -c /n.conf', volumes: [`${folder}/nginx.conf:/n.conf`] },
    cache: { image: APP, command: 'redis-server --protected-mode no --dir /tmp' },
    db: {
      image: 'portside-test-postgres',
      environment: { POSTGRES_PASSWORD_FILE: '/etc/hostname', POSTGRES_HOST_AUTH_METHOD: 'trust' },
      healthcheck: listens(5432),
    },
    maria: {
      image: 'portside-test-mariadb',
      environment: { MARIADB_PASSWORD: 'shop' },
      healthcheck: listens(3306),
    },
    api: {
      image: 'portside-test-node',
      command: 'sleep 3600',
      volumes: [
        `${resolve('bench')}:/app/bench:ro`,
        `${realpathSync('node_modules')}:/app/node_modules:ro`,
      ],
    },
  };
}

/** Traces the load, and returns how late each decoded call has shown, in ms. */
async function traceLoad(): Promise<{
  calls: number;
  seconds: number;
  delays: number[];
  memory: number;
  cpu: number;
}> {
  const line = `exec -i ${PROJECT}-api-1 node /app/bench/trace-load.mjs ${LOAD_SECONDS}`;
  const load = spawn('docker', line.split(' '), { stdio: ['pipe', 'pipe', 'inherit'] });
  await once(load.stdout, 'data');
  const trace = await startTrace();
  const delays: number[] = [];
  createInterface(trace.stdout).on('line', (text) => {
    const call = JSON.parse(text) as Record<'time' | 'protocol' | 'note', string> & {
      durationMs: number;
    };
    if (call.protocol === 'tcp' || call.note) return;
    delays.push(Date.now() - Date.parse(call.time) - call.durationMs);
  });
  load.stdin.end('go\n');
  const [report] = (await once(load.stdout, 'data')) as [Buffer];
  const cost = { memory: residentMiB(trace.pid!, 'VmHWM'), cpu: cpuSeconds(trace.pid!) };
  await stop(trace);
  return { ...(JSON.parse(String(report)) as { calls: number; seconds: number }), ...cost, delays };
}

export async function trace(): Promise<void> {
  if (!process.env.PORTSIDE_TEST_LAB) return console.log("This needs the lab's databases.");
  await run('bash', 'scripts/lab/images.sh node postgres mariadb');
  const folder = temporaryFolder();
  const five = stores(folder);
  await composeUp(folder, five);
  const withFive = await startSeconds();
  const { calls, seconds: duration, delays, memory, cpu } = await traceLoad();
  const idle = Array.from(
    { length: 45 },
    (_, n) => [`s${n}`, { image: APP, command: 'sleep 3600' }] as const,
  );
  await composeUp(folder, { ...five, ...Object.fromEntries(idle) });
  const withFifty = await startSeconds();
  delays.sort((a, b) => a - b);
  table(
    ['What', 'Measured'],
    [
      ['Calls made', calls],
      ['Share of a core that Portside took, %', (100 * cpu) / duration],
      ['Median time until a call shows, ms', delays[delays.length >> 1]],
      ['Start with 5 services, s', withFive],
      ['Start with 50 services, s', withFifty],
    ],
  );
  goals([
    ['Calls a second', Math.round(calls / duration / 10) * 10, 'at least', 10_000],
    ['Calls missing, extra or not decoded', Math.abs(calls - delays.length), 'at most', 0],
    ["Portside's peak memory, MiB", memory, 'at most', 200],
    ['Longest time until a call shows, ms', delays.at(-1) ?? Infinity, 'at most', 500],
    ['Start with 50 services, against 5', withFifty / withFive, 'at most', 2],
  ]);
}
