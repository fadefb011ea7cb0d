// `run` and `connect` through the tunnel, on this engine and on one of which only the API is in reach.
import { join } from 'node:path';
import { expect } from 'vitest';
import type { ConnectionInfo } from '../../src/model/api';
import { composeProject, service } from '../support/compose';
import { runShell } from '../support/connection';
import {
  fetchFrom,
  holdings,
  kindsAndStates,
  ownEngineTest,
  refused,
  secondEngine,
  serve,
  tidyTest,
} from '../support/engine';
import { withoutKeeper } from '../support/keeper';
import { docker, folderWith, must, ok, portside, words } from '../support/run';
import {
  callCommand,
  freePort,
  greeting,
  hostServer,
  hostUdpServer,
  readCall,
} from '../support/traffic';

tidyTest(
  'run carries callers and neighbours through restarts, and a kill gives the callers back',
  async () => {
    // After the kill, the sidecars alone must give the callers back.
    withoutKeeper();
    const [port, taken] = [await freePort(), await hostServer('stranger', { host: '0.0.0.0' })];
    const shop = await composeProject({
      services: {
        api: service([serve.greeting('container', port), serve.udpGreeting('container', port)]),
        db: service([serve.greeting('db', 5432), serve.udpGreeting('db', 5432)]),
        cache: service([serve.greeting('cache', taken.port)]),
      },
    });
    const before = await holdings();
    const shell = await runShell('api --route tunnel --verbose', shop.folder);
    const call = (protocol = 'TCP') => fetchFrom(shop.replica('db'), `api:${port}`, protocol);
    // The caller comes before anything listens, and the process then listens on ::1 alone.
    const early = call();
    await hostServer('host', { port, host: '::1' });
    await hostUdpServer('host', port);
    expect([await early, await call('UDP')]).toEqual(['host', 'host']);
    expect([await shell.call('db:5432'), await shell.call('db:5432', 'UDP4')]).toEqual([
      'db',
      'db',
    ]);
    const [, address, moved] = /cache:\d+ is at (\S+):(\d+)/.exec(shell.output().stderr)!;
    expect(await greeting(Number(moved), address)).toBe('cache');

    for (const line of ['restart -t 0', 'stop -t 0 api', 'start api']) {
      await shop.compose(line);
      await expect.poll(call, { message: line }).toBe('host');
      await expect.poll(() => shell.call('db:5432'), { message: line }).toBe('db');
    }
    await expect.poll(() => shell.output().stderr).toContain('api is back.');
    expect(shell.output().stderr).not.toContain('tunnel is down');

    // The alias that stood in for the service also answers, until the redirect has replaced it.
    await expect.poll(kindsAndStates).toContain('redirect ready');
    await expect.poll(call).toBe('host');
    const sidecar = await docker(`ps -q -f label=portside.managed.role=in-${shop.replica('api')}`);
    const spoil = 'for pid in $(pidof luajit); do echo "not a frame" >/proc/$pid/fd/1; done';
    await docker(`exec ${sidecar} sh -c`, spoil);
    await expect
      .poll(() => shell.output().stderr)
      .toMatch(/tunnel is down.*sent a bad frame.*The tunnel is back/s);
    await expect.poll(call).toBe('host');
    await expect.poll(() => shell.call('db:5432')).toBe('db');

    shell.child.kill('SIGKILL');
    shell.child.stdin.end();
    await expect.poll(call).toBe('container');
    await ok('prune');
    expect(await holdings()).toEqual(before);
  },
);

/** The project shop on a second engine. This machine has its API, and neither its files nor its containers. */
async function remoteShop(port: number) {
  const other = await secondEngine();
  const api = service([serve.greeting('container', port)], {
    environment: { KEY_FILE: '/key', DB_HOST: 'db' },
    volumes: ['./key:/key'],
    ports: [`${port}:${port}`],
  });
  const db = service([serve.greeting('db', 5432)], { ports: ['5432:5432'] });
  const onServer = folderWith({
    'compose.yaml': JSON.stringify({ name: 'shop', services: { api, db } }),
    key: 'secret',
  });
  await other.docker(`compose --project-directory ${onServer} up -d`);
  const listen = `TCP4-LISTEN:2375,bind=${other.address},fork,reuseaddr,nodelay`;
  await other.docker(
    `run -d --network host -v ${other.host.replace('unix://', '')}:/api --entrypoint socat portside-sidecar:1`,
    ...['-t', '1000', listen, 'UNIX:/api'],
  );
  const laptop = { cwd: folderWith(), env: { DOCKER_HOST: `tcp://${other.address}:2375` } };
  await expect.poll(async () => (await portside('status', laptop)).status).toBe(0);
  const call = async () =>
    readCall(
      await other.docker('exec shop-db-1 sh -c', `${callCommand(`api:${port}`, 'TCP', 2)}; :`),
    );
  return { other, onServer, laptop, call };
}

const API_SIDECAR = 'ps -q --filter label=portside.managed.role=in-shop-api-1';

async function backgroundPid(laptop: Parameters<typeof portside>[1]) {
  const { stderr } = await portside('status', laptop);
  return Number(/background process \(pid\s+(\d+)/.exec(stderr)![1]);
}

ownEngineTest(
  "on a remote engine, a laptop that goes silent gives the callers back, and anyone's prune clears up",
  async () => {
    // A laptop that has vanished has no keeper either.
    withoutKeeper();
    const port = await freePort();
    const { other, onServer, laptop, call } = await remoteShop(port);
    const shell = await runShell('-p shop api', laptop.cwd, laptop.env);
    await hostServer('laptop', { port });
    expect([await call(), await shell.call('db:5432')]).toEqual(['laptop', 'db']);
    expect(await shell.ask('cat $KEY_FILE')).toBe('secret');
    expect(await shell.ask('echo $KEY_FILE')).not.toBe(join(onServer, 'key'));
    expect(await other.docker('inspect -f {{.State.Running}} shop-api-1')).toBe('true');
    await refused(
      'connect -p shop api',
      /api is taken by \S+ on \S+, as shop@1\n.*Ask them/,
      other,
    );
    expect((await portside('status', other)).stderr).toMatch(
      /shop@1 goes through a tunnel to \S+ on /,
    );

    await must('ip', words('link set cable down'));
    await expect.poll(call, { interval: 1000 }).toBe('container');
    await must('ip', words('link set cable up'));
    await expect.poll(call, { interval: 1000, timeout: 60_000 }).toBe('laptop');
    await expect.poll(() => shell.call('db:5432')).toBe('db');
    expect((await shell.end()).status).toBe(0);
    expect(await call()).toBe('container');

    const connect = async () => {
      const { neighbours } = JSON.parse(
        await ok('connect -p shop api --json', laptop),
      ) as ConnectionInfo;
      const db = () => greeting(5432, neighbours[0]!.address!);
      return { pid: await backgroundPid(laptop), db };
    };
    const first = await connect();
    expect([await call(), await first.db()]).toEqual(['laptop', 'db']);
    expect((await connect()).pid).toBe(first.pid);
    expect(await ok('disconnect -p shop', other)).toBe('');
    await ok('disconnect -p shop', laptop);
    expect([await call(), await first.db()]).toEqual(['container', '']);

    process.kill((await connect()).pid, 'SIGKILL');
    expect(await ok('prune', other)).not.toContain('shop@1');
    // Each sidecar has a tunnel of its own, so one may have heard from the laptop later than another.
    await other.docker(
      `exec ${await other.docker(API_SIDECAR)} sh -c`,
      'while pidof luajit; do sleep 0.1; done; echo $(($(cat /tmp/tunnel-heard) + 5)) >/tmp/tunnel-heard',
    );
    await expect
      .poll(() => ok('status', other), { interval: 2000 })
      .toMatch(/its tunnel to .* is gone/);
    expect(await ok('status', other)).toMatch(/api: its tunnel to .* is gone/);
    await ok('prune', other);
    expect(await other.docker('ps -aq --filter label=portside.managed.owner')).toBe('');
    await ok('prune', laptop);
  },
);

ownEngineTest(
  "anyone's prune also clears a vanished laptop's session that waits for a stopped service",
  async () => {
    // A laptop that has vanished has no keeper either.
    withoutKeeper();
    const { other, laptop } = await remoteShop(await freePort());
    await ok('connect -p shop api', laptop);
    process.kill(await backgroundPid(laptop), 'SIGKILL');
    await other.docker(`stop -t 0 shop-api-1 ${await other.docker(API_SIDECAR)}`);
    expect(await ok('status', other)).toMatch(/api .* waiting/);
    await expect
      .poll(() => ok('status', other), { interval: 2000 })
      .toMatch(/neighbours: its tunnel to .* is gone/);
    await ok('prune', other);
    expect(await other.docker('ps -aq --filter label=portside.managed.owner')).toBe('');
    await ok('prune', laptop);
  },
);
