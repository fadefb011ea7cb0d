import { spawn } from 'node:child_process';
import { once } from 'node:events';
import {
  connect,
  createServer,
  type AddressInfo,
  type NetConnectOpts,
  type Socket,
} from 'node:net';
import { newConnections, pings, roundTrips, throughput } from './clients';
import { CLI, goals, interleave, REDIS, seconds, serve, table, until } from './measure';
import { cpuShares, processesOf } from './profile';

const PUBLISHED = 15000;
const TUNNELLED = 15010;
const DELAYED = 15021;
const ONE_WAY_MS = 25;

/** Runs `measure` while `expose --local` has these ports open. It gets that command's process id. */
async function whileExposed(
  mappings: string,
  env: NodeJS.ProcessEnv,
  measure: (pid: number) => Promise<void>,
): Promise<void> {
  const args = [CLI, 'expose', 'bench-app', mappings, '--local'];
  const child = spawn(process.execPath, args, { env, stdio: ['ignore', 'pipe', 'ignore'] });
  const ended = once(child, 'close');
  try {
    await Promise.race([once(child.stdout, 'data'), ended]);
    await measure(child.pid!);
  } finally {
    child.kill();
    await ended;
  }
}

function passLater(from: Socket, to: Socket): void {
  const later = (work: () => void): void => void setTimeout(work, ONE_WAY_MS);
  from.on('data', (chunk: Buffer) => later(() => to.write(chunk)));
  from.on('end', () => later(() => to.end()));
  from.on('error', () => to.destroy());
}

/** A link that delays all bytes. A connection opens at once, so a real link's handshake is not counted. */
async function slowLink(to: NetConnectOpts): Promise<number> {
  const server = createServer({ allowHalfOpen: true, noDelay: true }, (client) => {
    const onward = connect({ ...to, allowHalfOpen: true, noDelay: true });
    passLater(client, onward);
    passLater(onward, client);
  });
  await once(server.listen(0, '127.0.0.1').unref(), 'listening');
  return (server.address() as AddressInfo).port;
}

async function roundTripsToAnswer(port: number): Promise<number> {
  const took = await seconds(async () => {
    if (!(await pings(port))) throw new Error(`port ${port} gave no answer`);
  });
  return (took * 1000) / (2 * ONE_WAY_MS);
}

/** Where the CPU time goes, among the four programs that every byte passes through. */
async function profile(portside: number): Promise<void> {
  const programs = ['dockerd', 'containerd-shim', 'luajit'];
  const groups = [[portside], ...programs.map(processesOf)];
  table(
    ['Share of CPU time, %', 'Portside', ...programs],
    [
      ['Bytes', ...(await cpuShares(groups, () => throughput(TUNNELLED)))],
      ['New connections', ...(await cpuShares(groups, () => newConnections(TUNNELLED + 1)))],
      ['Round trips', ...(await cpuShares(groups, () => roundTrips(TUNNELLED + 1)))],
    ],
  );
}

async function onLocalEngine(portside: number): Promise<void> {
  const across = (
    measure: (port: number) => Promise<number>,
    offset: number,
  ): Promise<Record<'published' | 'tunnelled', number>> =>
    interleave({
      published: () => measure(PUBLISHED + offset),
      tunnelled: () => measure(TUNNELLED + offset),
    });
  const speed = await across(throughput, 0);
  const fresh = await across(newConnections, 1);
  const trips = await across(roundTrips, 1);
  table(
    ['Path', 'Gbit/s', 'New connections/s', 'Round trips/s'],
    [
      ['Docker -p', speed.published, fresh.published, trips.published],
      ['The tunnel', speed.tunnelled, fresh.tunnelled, trips.tunnelled],
    ],
  );
  goals([
    ['The tunnel: bytes / `-p`', speed.tunnelled / speed.published, 'at least', 0.2],
    ['The tunnel: new connections / `-p`', fresh.tunnelled / fresh.published, 'at least', 0.5],
    ['The tunnel: round trips / `-p`', trips.tunnelled / trips.published, 'at least', 0.4],
  ]);
  await profile(portside);
}

async function overSlowLink(): Promise<void> {
  const direct = await slowLink({ host: '127.0.0.1', port: PUBLISHED + 1 });
  const counts = await interleave({
    direct: () => roundTripsToAnswer(direct),
    tunnelled: () => roundTripsToAnswer(DELAYED),
  });
  table(
    ['Path', 'Round trips to the first answer'],
    [
      ['Direct, without its handshake', counts.direct],
      ['The tunnel', counts.tunnelled],
    ],
  );
  const extra = Math.round(counts.tunnelled) - Math.round(counts.direct);
  goals([['Round trips that the tunnel adds to a new connection', extra, 'at most', 0]]);
}

/** The tunnel of `expose --local`, beside -p. */
export async function tunnel(): Promise<void> {
  const mappings = (port: number): string[] => [`${port}:5201`, `${port + 1}:6379`];
  const published = mappings(PUBLISHED).map((mapping) => `-p 127.0.0.1:${mapping}`);
  const servers = `${REDIS} iperf3 -s >/dev/null &`;
  await serve('bench-app', `--network bench-net ${published.join(' ')}`, servers);
  await until(() => pings(PUBLISHED + 1));
  await whileExposed(mappings(TUNNELLED).join(), process.env, onLocalEngine);

  const path = process.env.DOCKER_HOST?.replace('unix://', '') ?? '/var/run/docker.sock';
  const DOCKER_HOST = `tcp://127.0.0.1:${await slowLink({ path })}`;
  await whileExposed(`${DELAYED}:6379`, { ...process.env, DOCKER_HOST }, overSlowLink);
}
