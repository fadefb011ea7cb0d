import { once } from 'node:events';
import { connect, type Socket } from 'node:net';
import {
  goals,
  interleave,
  memoryOf,
  portside,
  redisWith,
  seconds,
  serve,
  table,
  type Goal,
} from './measure';

export async function ranges(): Promise<void> {
  await serve('bench-app', '--network bench-net', '');
  const cases = {
    '1 TCP': '16001 --relay haproxy',
    '1000 TCP': '16001-17000',
    '1 UDP': '16001/udp',
    '1000 UDP': '16001-17000/udp',
  };
  const memory: Record<string, number> = {};
  const startAndStop = async (name: string, ports: string): Promise<number> => {
    const time = await seconds(() => portside(`expose bench-app ${ports} --name bench-range`));
    memory[name] ??= await memoryOf('bench-range');
    await portside('stop bench-range');
    return time;
  };
  const ready = await interleave(
    Object.fromEntries(
      Object.entries(cases).map(([name, ports]) => [name, () => startAndStop(name, ports)]),
    ),
  );
  table(
    ['Ports', 'Ready, s', 'Idle, MiB'],
    Object.keys(cases).map((name) => [name, ready[name], memory[name]]),
  );
  goals(
    ['TCP', 'UDP'].flatMap((protocol): Goal[] => [
      [`1000 ${protocol} ports, MiB`, memory[`1000 ${protocol}`]!, 'at most', 60],
      [
        `1000 / 1 ${protocol} ports, time`,
        ready[`1000 ${protocol}`]! / ready[`1 ${protocol}`]!,
        'at most',
        2,
      ],
    ]),
  );
}

const CROWD = 10_000;

async function answers(socket: Socket): Promise<boolean> {
  socket.write('PING\r\n');
  const answer = once(socket, 'data', { signal: AbortSignal.timeout(30_000) });
  return answer.then(
    ([data]) => String(data).startsWith('+PONG'),
    () => false,
  );
}

export async function idle(): Promise<void> {
  await serve('bench-app', '--network bench-net', redisWith(`--maxclients ${CROWD + 100}`));
  await portside('expose bench-app 15000:6379 --relay haproxy --name bench-idle');
  const sockets: Socket[] = [];
  while (sockets.length < CROWD) {
    const batch = Array.from({ length: 100 }, () =>
      connect(15000, '127.0.0.1').on('error', () => undefined),
    );
    await Promise.all(batch.map(answers));
    sockets.push(...batch);
  }
  const memory = await memoryOf('bench-idle');
  let served = 0;
  for (const socket of sockets) served += Number(await answers(socket));
  for (const socket of sockets) socket.destroy();
  goals([
    ['Idle connections that still answer', served, 'at least', CROWD],
    ['Their sidecars, MiB', memory, 'at most', 200],
  ]);
}
