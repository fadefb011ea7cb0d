import { execFile } from 'node:child_process';
import { mkdtempSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { promisify } from 'node:util';

export const APP = 'portside-test-app';
export const SIDECAR = 'portside-sidecar:1';
export const CLI = resolve('dist/portside.cjs');
export const ROUNDS = Number(process.env.BENCH_ROUNDS ?? 5);

// Loading extra certificates would pad the start of Node, and flatter the ratios against it.
delete process.env.NODE_EXTRA_CA_CERTS;

/** A program that the lab has unpacked, or else this machine's own. */
export function labProgram(name: string): string {
  const lab = process.env.PORTSIDE_TEST_LAB;
  return lab ? `${lab}/../debian-12/usr/bin/${name}` : name;
}

export async function run(program: string, line: string, ...more: string[]): Promise<string> {
  const args = [...line.split(' ').filter(Boolean), ...more];
  return (
    await promisify(execFile)(program, args, { maxBuffer: 1 << 28, timeout: 900_000 })
  ).stdout.trim();
}

export const docker = (line: string, ...more: string[]): Promise<string> =>
  run('docker', line, ...more);
export const portside = (line: string): Promise<string> => run(process.execPath, `${CLI} ${line}`);

/** Of a container that is on one network. */
export function addressOf(container: string): Promise<string> {
  return docker('inspect -f {{range.NetworkSettings.Networks}}{{.IPAddress}}{{end}}', container);
}

export async function seconds(work: () => Promise<unknown>): Promise<number> {
  const start = performance.now();
  await work();
  return (performance.now() - start) / 1000;
}

export async function until(isDone: () => Promise<boolean>): Promise<void> {
  for (const deadline = Date.now() + 120_000; !(await isDone()); await sleep(10)) {
    if (Date.now() > deadline) throw new Error('gave up waiting');
  }
}

export function median(values: number[]): number {
  const sorted = values.toSorted((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1]! + sorted[sorted.length >> 1]!) / 2;
}

/** The median of each subject. Every round takes them all in turn, so noise falls on all alike. */
export async function interleave<K extends string>(
  subjects: Record<K, () => Promise<number>>,
  rounds = ROUNDS,
): Promise<Record<K, number>> {
  const entries = Object.entries<() => Promise<number>>(subjects).map(([name, measure]) => ({
    name,
    measure,
    values: [] as number[],
  }));
  for (let round = 0; round < rounds; round++)
    for (const { measure, values } of entries) values.push(await measure());
  return Object.fromEntries(entries.map(({ name, values }) => [name, median(values)])) as Record<
    K,
    number
  >;
}

function figure(value: string | number | undefined): string {
  if (typeof value !== 'number') return value ?? '';
  return value >= 100 ? value.toFixed(0) : value >= 10 ? value.toFixed(1) : value.toFixed(2);
}

export function table(headings: string[], rows: (string | number | undefined)[][]): void {
  const lines = [headings, headings.map(() => '---'), ...rows].map(
    (row) => `| ${row.map(figure).join(' | ')} |`,
  );
  console.log(`\n${lines.join('\n')}`);
}

export type Goal = [what: string, value: number, bound: 'at least' | 'at most', limit: number];

export function goals(all: Goal[]): void {
  const isMet = ([, value, bound, limit]: Goal): boolean =>
    bound === 'at least' ? value >= limit : value <= limit;
  table(
    ['Goal', 'Measured', 'Bound', 'Met'],
    all.map((goal) => [goal[0], goal[1], `${goal[2]} ${goal[3]}`, isMet(goal) ? 'yes' : 'no']),
  );
}

const folders: string[] = [];

/** It lasts until the section ends. */
export function temporaryFolder(): string {
  const folder = mkdtempSync(join(tmpdir(), 'portside-bench-'));
  folders.push(folder);
  return folder;
}

/** Removes what a section made. In the engine, all of it is named bench-*. */
export async function cleanUp(): Promise<void> {
  for (const folder of folders.splice(0)) rmSync(folder, { recursive: true });
  const all = JSON.parse(await portside('status --json')) as { id: string; name: string }[];
  const ids = all.filter(({ name }) => name.startsWith('bench-')).map(({ id }) => id);
  if (ids.length > 0) await portside(`stop ${ids.join(' ')}`);
  for (const [list, remove] of [
    ['ps -aq', 'rm -fv'],
    ['network ls -q', 'network rm'],
    ['volume ls -q', 'volume rm'],
  ] as const) {
    const found = (await docker(`${list} --filter name=^bench-`)).replaceAll('\n', ' ');
    if (found) await docker(`${remove} ${found}`);
  }
}

export function serve(name: string, flags: string, script: string): Promise<string> {
  return docker(
    `run -d --name ${name} ${flags} ${APP} sh -c`,
    `trap exit TERM; ${script} sleep 86400 & wait`,
  );
}

export function redisWith(flags: string): string {
  return `redis-server --protected-mode no --save "" --tcp-backlog 4096 ${flags} >/dev/null &`;
}

export const REDIS = redisWith('');

/** What people paste today. */
export function recipe(
  name: string,
  hostPort: number,
  target: string,
  port: number,
  protocol = 'tcp',
): Promise<string> {
  const addresses = `${protocol}-listen:${port},reuseaddr,fork ${protocol}:${target}:${port}`;
  return docker(
    `run -d --name ${name} --network bench-net -p 127.0.0.1:${hostPort}:${port}/${protocol} --entrypoint socat ${SIDECAR} ${addresses}`,
  );
}

/** Longer than the controller's minute between resyncs, so that one is counted. */
const IDLE_SECONDS = 65;

/** Linux counts CPU time in hundredths of a second. */
export function cpuSeconds(pid: number): number {
  const fields = readFileSync(`/proc/${pid}/stat`, 'utf8').split(') ')[1]!.split(' ');
  return (Number(fields[11]) + Number(fields[12])) / 100;
}

/** The keeper whose record is in this state folder. */
export function keeperPid(folder: string): number {
  const record = readdirSync(folder).find((name) => name.endsWith('.json'))!;
  const { holder } = JSON.parse(readFileSync(join(folder, record), 'utf8')) as { holder: string };
  return Number(holder.split(' ')[2]);
}

/** A process's resident MiB, now or at its peak. */
export function residentMiB(pid: number, field: 'VmRSS' | 'VmHWM'): number {
  const status = readFileSync(`/proc/${pid}/status`, 'utf8');
  return Number(new RegExp(`${field}:\\s+(\\d+)`).exec(status)![1]) / 1024;
}

/** A process's resident MiB, and its share of a core in percent, while nothing happens. */
export async function idleCost(pid: number): Promise<{ memory: number; cpu: number }> {
  await sleep(5000);
  const before = cpuSeconds(pid);
  await sleep(IDLE_SECONDS * 1000);
  const cpu = (100 * (cpuSeconds(pid) - before)) / IDLE_SECONDS;
  return { cpu, memory: residentMiB(pid, 'VmRSS') };
}

/** MiB that the engine charges to a session's sidecars. */
export async function memoryOf(name: string): Promise<number> {
  const ids = (await docker(`ps -q --filter label=portside.managed.name=${name}`)).replaceAll(
    '\n',
    ' ',
  );
  const usages = (await docker(`stats --no-stream --format {{.MemUsage}} ${ids}`)).split('\n');
  return usages.reduce(
    (sum, usage) =>
      sum +
      parseFloat(usage) * (/^\S+KiB/.test(usage) ? 1 / 1024 : /^\S+GiB/.test(usage) ? 1024 : 1),
    0,
  );
}
