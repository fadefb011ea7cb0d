import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import {
  CLI,
  goals,
  interleave,
  portside,
  REDIS,
  run,
  seconds,
  serve,
  table,
  temporaryFolder,
  type Goal,
} from './measure';

function write(path: string, count: number, entry: (at: number) => object): string {
  const sessions = Array.from({ length: count }, (_, at) => [`s${at}`, entry(at)]);
  writeFileSync(path, JSON.stringify({ name: 'bench', sessions: Object.fromEntries(sessions) }));
  return path;
}

function fileOf(folder: string, count: number, portsEach: number): string {
  const entry = (at: number): object => ({
    kind: 'expose',
    target: 'bench-app',
    ports: `127.0.${at >> 7}.${(at & 127) + 1}:15001-${15000 + portsEach}:6379-${6378 + portsEach}`,
  });
  return write(join(folder, `${count}-${portsEach}.yaml`), count, entry);
}

const PAST_LIMITS = {
  '800 KB of `[`': '['.repeat(800_000),
  '800 KB of `- `': '- '.repeat(400_000),
  '70,000 sessions': `sessions:\n${Array.from({ length: 70_000 }, (_, at) => `  s${at}: {}\n`).join('')}`,
  '480,000 ports': `sessions: { a: { kind: listen, ports: [${'1,'.repeat(480_000)}] } }`,
  '300,000 aliases': `x-a: &a 1\nx-b: [${'*a,'.repeat(300_000)}]\nsessions: {}`,
};

const REPORT_MEMORY = `data:text/javascript,process.on('exit',()=>console.log(process.resourceUsage().maxRSS))`;

async function refusal(path: string): Promise<[seconds: number, mebibytes: number]> {
  let memory = NaN;
  const time = await seconds(() =>
    run(process.execPath, `--import ${REPORT_MEMORY} ${CLI} validate --offline -f ${path}`).then(
      () => Promise.reject(new Error(`${path} was not refused`)),
      ({ stdout }: { stdout: string }) => Promise.resolve((memory = Number(stdout) / 1024)),
    ),
  );
  return [time, memory];
}

function redirectsOf(folder: string, count: number): string {
  const entry = (at: number): object => ({
    kind: 'redirect',
    target: 'bench-app',
    ports: `${at + 1}:3000`,
  });
  return write(join(folder, `${count}-redirects.yaml`), count, entry);
}

async function timeOfUp(path: string): Promise<number> {
  const time = await seconds(() => portside(`up --no-keeper -f ${path}`));
  await portside(`down -f ${path}`);
  return time;
}

export async function files(): Promise<void> {
  await serve('bench-app', '--network bench-net', REDIS);
  const folder = temporaryFolder();
  const rows: [string, number, number][] = [];
  for (const [command, count, portsEach] of [
    ['validate --offline', 100, 1],
    ['validate --offline', 100, 1000],
    ['validate', 100, 1],
    ['plan', 100, 1],
    ['plan', 10, 100],
  ] as const) {
    const time = (size: number) => (): Promise<number> =>
      seconds(() => portside(`${command} -f ${fileOf(folder, size, portsEach)}`));
    const { few, many } = await interleave({ few: time(count), many: time(10 * count) }, 3);
    rows.push([
      `\`${command}\`, ${count} sessions${portsEach > 1 ? ` of ${portsEach} ports` : ''}`,
      few,
      many,
    ]);
  }
  rows.push(
    [
      '`up`, 10 exposed ports',
      await timeOfUp(fileOf(folder, 10, 1)),
      await timeOfUp(fileOf(folder, 100, 1)),
    ],
    [
      '`up`, 5 redirects',
      await timeOfUp(redirectsOf(folder, 5)),
      await timeOfUp(redirectsOf(folder, 50)),
    ],
  );
  table(['Command', 'Time, s', 'With ten times the sessions, s'], rows);

  const refusals: [string, number, number][] = [];
  for (const [name, text] of Object.entries(PAST_LIMITS)) {
    writeFileSync(join(folder, 'large.yaml'), text);
    refusals.push([name, ...(await refusal(join(folder, 'large.yaml')))]);
  }
  table(['Refused input', 'Time, s', 'Memory, MiB'], refusals);
  goals([
    ...rows.map(([name, few, many]): Goal => [`${name}, tenfold`, many / few, 'at most', 11]),
    ['Slowest refusal, s', Math.max(...refusals.map(([, time]) => time)), 'at most', 2],
    ['Largest refusal, MiB', Math.max(...refusals.map(([, , memory]) => memory)), 'at most', 200],
  ]);
}
