import { realpathSync } from 'node:fs';
import { resolve } from 'node:path';
import { startCapture } from './capture';
import {
  addressOf,
  cpuSeconds,
  docker,
  goals,
  interleave,
  labProgram,
  portside,
  residentMiB,
  run,
  serve,
  table,
  until,
} from './measure';

const NGINX_CONFIG = `user root; events {} http { access_log off; keepalive_requests 1000000;
  server { listen 80; return 200 "hello"; } }`;
const CAPTURED_RATE = 5000;
const CAPTURED_SECONDS = 20;
const CLIENTS = 10;

const H2LOAD = labProgram('h2load');

/** Sends HTTP/1.1 requests on kept-alive connections, and returns how many a second were answered. */
export async function load(
  address: string,
  flags: string,
  path = '/',
): Promise<{ rate: number; count: number }> {
  const report = await run(H2LOAD, `--h1 -c ${CLIENTS} ${flags} http://${address}${path}`);
  const [, rate, count] = /([\d.]+) req\/s[^]*?(\d+) succeeded, 0 failed/.exec(report) ?? [];
  if (!rate) throw new Error(`requests failed: ${report}`);
  return { rate: Number(rate), count: Number(count) };
}

export function startNginx(name: string): Promise<string> {
  return serve(
    name,
    '--network bench-net',
    `echo '${NGINX_CONFIG}' >/tmp/conf; nginx -c /tmp/conf;`,
  );
}

async function startNode(name: string): Promise<void> {
  if (process.env.PORTSIDE_TEST_LAB) await run('bash', 'scripts/lab/images.sh node');
  const service = `-v ${resolve('test/fixtures/http-service.mjs')}:/app/service.mjs:ro`;
  const modules = `-v ${realpathSync('node_modules')}:/app/node_modules:ro`;
  await docker(
    `run -d --init --name ${name} --network bench-net ${service} ${modules} portside-test-node node /app/service.mjs hello 80`,
  );
}

interface Rates {
  plain: number;
  filtered: number;
  /** The splitter's CPU time for one request, in microseconds. */
  cost: number;
}

async function ratesOf(start: (name: string) => Promise<unknown>, path: string): Promise<Rates> {
  for (const name of ['bench-plain', 'bench-filtered']) {
    await start(name);
    const address = await addressOf(name);
    await until(() => load(address, '-n 20000', path).then(Boolean, () => false));
  }
  await portside('redirect bench-filtered 80:3000 --header x-dev:one --name bench-filter');
  const splitter = await docker('ps -lq --filter name=portside-splitter');
  const pid = Number(/(\d+) +luajit/.exec(await docker(`top ${splitter} -o pid,comm`))![1]);
  let requests = 0;
  const rates = await interleave({
    plain: async () => (await load(await addressOf('bench-plain'), '-D 2', path)).rate,
    async filtered() {
      const { rate, count } = await load(await addressOf('bench-filtered'), '-D 2', path);
      requests += count;
      return rate;
    },
  });
  const cost = (1e6 * cpuSeconds(pid)) / requests;
  await portside('stop bench-filter');
  await docker('rm -f bench-plain bench-filtered');
  return { ...rates, cost };
}

/** The requests that a filter leaves to the container, beside the same server with no session. */
export async function filter(): Promise<void> {
  const all = Object.entries({
    'Node, a list of 200 items as JSON': await ratesOf(startNode, '/list'),
    'Node, one word': await ratesOf(startNode, '/'),
    'nginx, one word': await ratesOf(startNginx, '/'),
  });
  table(
    ['Server', 'Requests/s with no session', 'With a filter', "The splitter's CPU, µs a request"],
    all.map(([server, { plain, filtered, cost }]) => [server, plain, filtered, cost]),
  );
  goals(all.map(([server, { plain, filtered }]) => [server, filtered / plain, 'at least', 0.6]));
}

/** `capture --http`, under a steady rate of requests. */
export async function captureHttp(): Promise<void> {
  await startNginx('bench-app');
  const { child, stop } = await startCapture('--http');
  let lines = 0;
  child.stdout.on('data', (chunk) => (lines += String(chunk).split('\n').length - 1));
  // A hundredth more, so that the rate is not just under the one that is wanted.
  const each = (1.01 * CAPTURED_RATE) / CLIENTS;
  const { rate, count } = await load(
    await addressOf('bench-app'),
    `--rps ${each} -n ${CAPTURED_RATE * CAPTURED_SECONDS}`,
  );
  const ended = performance.now();
  await until(() => Promise.resolve(lines >= count || performance.now() - ended > 10_000));
  const lag = (performance.now() - ended) / 1000;
  const peak = residentMiB(child.pid!, 'VmHWM');
  await stop();
  goals([
    ['Requests a second', rate, 'at least', CAPTURED_RATE],
    ['Requests with no line', count - lines, 'at most', 0],
    ['Seconds from the last request to its line', lag, 'at most', 2],
    ['Peak memory, MiB', peak, 'at most', 150],
  ]);
}
