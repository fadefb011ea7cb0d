import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync, realpathSync } from 'node:fs';
import { resolve } from 'node:path';
import { CLI, docker, goals, interleave, portside, run, serve, table, until } from './measure';

const NGINX_CONFIG = `user root; events {} http { access_log off; keepalive_requests 1000000;
  server { listen 80; return 200 "hello"; } }`;
const CAPTURED_RATE = 5000;
const CAPTURED_SECONDS = 20;
const CLIENTS = 10;

const H2LOAD = process.env.PORTSIDE_TEST_LAB
  ? `${process.env.PORTSIDE_TEST_LAB}/../debian-12/usr/bin/h2load`
  : 'h2load';

/** Sends HTTP/1.1 requests on kept-alive connections, and returns how many a second were answered. */
async function load(container: string, flags: string): Promise<{ rate: number; count: number }> {
  const address = await docker(
    'inspect -f {{range.NetworkSettings.Networks}}{{.IPAddress}}{{end}}',
    container,
  );
  const report = await run(H2LOAD, `--h1 -c ${CLIENTS} ${flags} http://${address}/`);
  const [, rate, count] = /([\d.]+) req\/s[^]*?(\d+) succeeded, 0 failed/.exec(report) ?? [];
  if (!rate) throw new Error(`requests failed: ${report}`);
  return { rate: Number(rate), count: Number(count) };
}

function startNginx(name: string): Promise<string> {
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

async function ratesOf(
  server: string,
  start: (name: string) => Promise<unknown>,
): Promise<[string, number, number]> {
  const names = { plain: `bench-${server}`, filtered: `bench-${server}-filtered` };
  for (const name of Object.values(names)) {
    await start(name);
    await until(() => load(name, '-n 20000').then(Boolean, () => false));
  }
  await portside(`redirect ${names.filtered} 80:3000 --header x-dev:one --name bench-${server}`);
  const { plain, filtered } = await interleave({
    plain: async () => (await load(names.plain, '-D 2')).rate,
    filtered: async () => (await load(names.filtered, '-D 2')).rate,
  });
  return [server, plain, filtered];
}

/** The requests that a filter leaves to the container, beside the same server with no session. */
export async function filter(): Promise<void> {
  const rows = [await ratesOf('node', startNode), await ratesOf('nginx', startNginx)];
  table(['Server', 'Requests/s with no session', 'With a filter that does not match'], rows);
  goals(
    rows.map(([server, plain, filtered]) => [
      `${server}: filter / no session`,
      filtered / plain,
      'at least',
      0.6,
    ]),
  );
}

/** `capture --http`, under a steady rate of requests. */
export async function captureHttp(): Promise<void> {
  await startNginx('bench-app');
  const child = spawn(process.execPath, [CLI, 'capture', 'bench-app', '--http']);
  let said = '';
  let lines = 0;
  child.stderr.on('data', (chunk) => (said += String(chunk)));
  child.stdout.on('data', (chunk) => (lines += String(chunk).split('\n').length - 1));
  await until(() => Promise.resolve(said.includes('Capturing')));
  // A hundredth more, so that the rate is not just under the one that is wanted.
  const each = (1.01 * CAPTURED_RATE) / CLIENTS;
  const { rate, count } = await load(
    'bench-app',
    `--rps ${each} -n ${CAPTURED_RATE * CAPTURED_SECONDS}`,
  );
  const ended = performance.now();
  await until(() => Promise.resolve(lines >= count || performance.now() - ended > 10_000));
  const lag = (performance.now() - ended) / 1000;
  const peak = /VmHWM:\s+(\d+)/.exec(readFileSync(`/proc/${child.pid}/status`, 'utf8'))![1];
  child.kill('SIGINT');
  await once(child, 'close');
  goals([
    ['Requests a second', rate, 'at least', CAPTURED_RATE],
    ['Requests with no line', count - lines, 'at most', 0],
    ['Seconds from the last request to its line', lag, 'at most', 2],
    ['Peak memory, MiB', Number(peak) / 1024, 'at most', 150],
  ]);
}
