import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { connect } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { labProgram, run, seconds } from './measure';

const IPERF = labProgram('iperf3');

interface IperfSum {
  bits_per_second: number;
  lost_percent: number;
}

/** How a client program is started: on this machine, or in a container. */
export type Runner = (program: string, line: string) => Promise<string>;
const here: Runner = (program, line) => run(program === 'iperf3' ? IPERF : program, line);

async function iperf(
  port: number,
  flags: string,
  host = '127.0.0.1',
  start = here,
): Promise<IperfSum> {
  // The server takes a moment to be ready for its next client.
  await sleep(300);
  const report = JSON.parse(await start('iperf3', `-c ${host} -p ${port} -J ${flags}`)) as {
    end: { sum_received: IperfSum };
  };
  return report.end.sum_received;
}

export const throughput = async (port: number, host?: string, start?: Runner): Promise<number> =>
  (await iperf(port, '-t 2', host, start)).bits_per_second / 1e9;

/** The percentage lost of 10,000 datagrams, at 2,500 a second. */
export const udpLoss = async (port: number): Promise<number> =>
  (await iperf(port, '-u -b 20M -l 1000 -k 10000')).lost_percent;

async function redis(
  port: number,
  flags: string,
  host = '127.0.0.1',
  start = here,
): Promise<number> {
  const report = await start(
    'redis-benchmark',
    `-h ${host} -p ${port} -t ping_mbulk --csv ${flags}`,
  );
  return Number(JSON.parse(`[${report.split('\n').at(-1) ?? ''}]`)[1]);
}

export const roundTrips = (port: number, host?: string, start?: Runner): Promise<number> =>
  redis(port, '-c 1 -n 10000', host, start);

/** New connections a second, over this many of them. */
export function connectionRate(
  count: number,
  port: number,
  host?: string,
  start?: Runner,
): Promise<number> {
  return redis(port, `-c 4 -k 0 -n ${Math.ceil(count)}`, host, start);
}

/** A first short run tells how many fit into about a second. */
export async function newConnections(port: number, host?: string, start?: Runner): Promise<number> {
  const rate = (count: number): Promise<number> => connectionRate(count, port, host, start);
  return rate(Math.min(await rate(40), 2000));
}

export async function pings(port: number, patienceMs = 10_000): Promise<boolean> {
  const socket = connect(port, '127.0.0.1');
  socket.setTimeout(patienceMs, () => socket.destroy()).write('PING\r\n');
  const answered = await new Promise<boolean>((resolve) =>
    socket
      .on('data', () => resolve(true))
      .on('error', () => resolve(false))
      .on('close', () => resolve(false)),
  );
  socket.destroy();
  return answered;
}

/** Seconds until the last of 200 clients that start together has its answer, or gives up at 10 s. */
export function slowestOfBurst(port: number): Promise<number> {
  return seconds(() => Promise.all(Array.from({ length: 200 }, () => pings(port))));
}

/** Asks for the address of the name `a`. */
const DNS_QUERY = Buffer.from('00010100000100000000000001610000010001', 'hex');

export async function udpRoundTrips(port: number): Promise<number> {
  const socket = createSocket('udp4');
  const count = 1000;
  const time = await seconds(async () => {
    for (let sent = 0; sent < count; sent++) {
      socket.send(DNS_QUERY, port, '127.0.0.1');
      await once(socket, 'message', { signal: AbortSignal.timeout(5000) });
    }
  });
  socket.close();
  return count / time;
}
