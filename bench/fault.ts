import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { connect } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { throughput } from './clients';
import {
  addressOf,
  docker,
  goals,
  interleave,
  labProgram,
  portside,
  recipe,
  REDIS,
  ROUNDS,
  run,
  seconds,
  serve,
  table,
  type Goal,
} from './measure';

const DELAY_MS = 100;
const REQUESTS = 10_000;
const DATAGRAMS = 40_000;

async function during<T>(flags: string, measure: () => Promise<T>): Promise<T> {
  await portside(`fault bench-app ${flags} --name bench-fault`);
  return measure().finally(() => portside('stop bench-fault'));
}

/** Sends Redis a request each ms, in turn on ten connections, and returns the answers' times in order of size. */
async function requestTimes(host: string): Promise<number[]> {
  const times: number[] = [];
  const clients = Array.from({ length: 10 }, () => {
    const sentAt: number[] = [];
    const socket = connect({ host, port: 6379, noDelay: true }).on('data', (answers) => {
      const count = answers.filter((byte) => byte === 10).length;
      for (const time of sentAt.splice(0, count)) times.push(performance.now() - time);
    });
    return { socket, sentAt };
  });
  await Promise.all(clients.map(({ socket }) => once(socket, 'connect')));
  const began = performance.now();
  for (let sent = 0; times.length < REQUESTS; await sleep(1)) {
    for (; sent < Math.min(REQUESTS, performance.now() - began); sent++) {
      const { socket, sentAt } = clients[sent % clients.length]!;
      sentAt.push(performance.now());
      socket.write('PING\r\n');
    }
  }
  for (const { socket } of clients) socket.destroy();
  return times.sort((a, b) => a - b);
}

/** The percentage of datagrams to an echo server that do not come back. */
async function lostRoundTrips(host: string): Promise<number> {
  let back = 0;
  const socket = createSocket('udp4').on('message', () => back++);
  for (let sent = 1; sent <= DATAGRAMS; sent++) {
    socket.send('a', 7, host);
    if (sent % 5 === 0) await sleep(1);
  }
  await sleep(500);
  socket.close();
  return 100 * (1 - back / DATAGRAMS);
}

/** Gbit/s over this many seconds, after TCP's start. With `-R`, the bytes come from the container. */
async function steadyRate(host: string, flags: string): Promise<number> {
  await sleep(300);
  const report = await run(labProgram('iperf3'), `-c ${host} -J -O 1 ${flags}`);
  const { end } = JSON.parse(report) as { end: { sum_received: { bits_per_second: number } } };
  return end.sum_received.bits_per_second / 1e9;
}

/** The sum of the peaks of all processes in the fault's sidecar, if there is one. */
async function peakMiB(): Promise<number> {
  const sidecar = await docker('ps -q --filter label=portside.managed.name=bench-fault');
  if (!sidecar) return 0;
  const peaks = await docker(`exec ${sidecar} sh -c`, 'grep -sh VmHWM /proc/[0-9]*/status; true');
  return (peaks.match(/\d+/g) ?? []).reduce((sum, kib) => sum + Number(kib), 0) / 1024;
}

async function delayGoals(host: string): Promise<Goal[]> {
  const plain = await requestTimes(host);
  const delayed = await during(`6379 --delay ${DELAY_MS}ms`, () => requestTimes(host));
  const [median, slow] = [REQUESTS / 2, 0.99 * REQUESTS];
  table(
    ['1,000 requests a second', 'Median, ms', '99th percentile, ms'],
    Object.entries({ 'No session': plain, 'A delay of 100 ms': delayed }).map(([name, times]) => [
      name,
      times[median]!.toFixed(2),
      times[slow]!.toFixed(2),
    ]),
  );
  return [
    ['The median, ms from the delay', Math.abs(delayed[median]! - DELAY_MS), 'at most', 2],
    ['The 99th percentile, ms from the delay', Math.abs(delayed[slow]! - DELAY_MS), 'at most', 10],
  ];
}

/** Compares each fault's rate with the rate under no session, in turns. */
async function ratios(
  faults: Record<string, string>,
  measure: () => Promise<number>,
  bound: number,
  rounds = ROUNDS,
): Promise<Goal[]> {
  const subjects = Object.entries(faults).map(([name, flags]) => [
    name,
    () => during(flags, measure),
  ]);
  const rates = await interleave<string>(
    { 'No session': measure, ...(Object.fromEntries(subjects) as object) },
    rounds,
  );
  table(['One TCP stream', 'Gbit/s'], Object.entries(rates));
  return Object.keys(faults).map((name) => [
    `${name} / no session`,
    rates[name]! / rates['No session']!,
    'at least',
    bound,
  ]);
}

async function rateGoals(host: string): Promise<Goal[]> {
  let peak = 0;
  const rate = (flags: string) => async (): Promise<number> => {
    const measured = await steadyRate(host, `-t 2 ${flags}`);
    peak = Math.max(peak, await peakMiB());
    return measured;
  };
  const delay = '5201 --delay 20ms';
  const unmatched = {
    'Beside a delay of another port': '6379 --delay 20ms',
    'Beside a delay of another caller': `${delay} --from bench-other`,
  };
  return [
    ...(await ratios({ 'A delay of 20 ms, to the container': delay }, rate(''), 0.05)),
    ...(await ratios({ 'A delay of 20 ms, from the container': delay }, rate('-R'), 0.05)),
    ["The sidecar's peak memory, MiB", peak, 'at most', 64],
    // This difference is smaller than the noise of a few rounds.
    ...(await ratios(unmatched, () => throughput(5201, host), 0.95, 4 * ROUNDS)),
  ];
}

async function linkGoals(host: string): Promise<Goal[]> {
  const rows: [what: string, asked: number, measured: number][] = [];
  for (const mbit of [1, 100]) {
    for (const [way, flag] of Object.entries({ to: '', from: '-R' })) {
      const rate = await during(`5201 --bandwidth ${mbit}mbit`, () =>
        steadyRate(host, `-t 8 ${flag}`),
      );
      rows.push([`Mbit/s ${way} the container`, mbit, 1000 * rate]);
    }
  }
  for (const share of [5, 30]) {
    const lost = await during(`7/udp --loss ${share}%`, () => lostRoundTrips(host));
    rows.push(['% of round trips lost', share, lost]);
  }
  table(['A slow or lossy link', 'Asked', 'Measured'], rows);
  const worst = Math.max(...rows.map(([, asked, measured]) => Math.abs(measured / asked - 1)));
  return [['The largest error of those, %', 100 * worst, 'at most', 10]];
}

async function startGoals(): Promise<Goal[]> {
  const start = (flags: string) => async (): Promise<number> => {
    const time = await seconds(() => portside(`fault bench-app ${flags} --name bench-fault`));
    await portside('stop bench-fault');
    return time;
  };
  const { bare, ...faults } = await interleave(
    {
      async bare() {
        const time = await seconds(() => recipe('bench-recipe', 15100, 'bench-app', 6379));
        await docker('rm -f bench-recipe');
        return time;
      },
      '--delay': start('6379 --delay 20ms'),
      '--down': start('--down'),
      '--status': start('6379 --status 503'),
    },
    2 * ROUNDS,
  );
  table(['The start', 's'], Object.entries({ 'A bare `docker run -d`': bare, ...faults }));
  return Object.entries(faults).map(([flag, time]) => [
    `The start of ${flag} / bare`,
    time / bare,
    'at most',
    1.5,
  ]);
}

export async function fault(): Promise<void> {
  // Reading one byte at a time keeps the datagrams apart.
  const echo = 'socat -b 1 UDP4-LISTEN:7,fork PIPE &';
  await serve('bench-app', '--network bench-net', `${REDIS} iperf3 -s >/dev/null & ${echo}`);
  await serve('bench-other', '--network bench-net', '');
  const host = await addressOf('bench-app');
  await sleep(1000);
  goals([
    ...(await delayGoals(host)),
    ...(await rateGoals(host)),
    ...(await linkGoals(host)),
    ...(await startGoals()),
  ]);
}
