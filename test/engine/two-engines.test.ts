import { randomBytes } from 'node:crypto';
import { symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished } from 'vitest';
import { buildControllerImage } from '../support/controller';
import {
  APP,
  asScript,
  container,
  fetchFrom,
  holdings,
  inspect,
  LAB,
  network,
  ownEngineTest,
  secondEngine,
  serve,
  start,
} from '../support/engine';
import { tagStandIns } from '../support/examples';
import { runPage } from '../support/pages';
import {
  docker,
  folderWith,
  must,
  ok,
  portsideInBackground,
  ROOT,
  run,
  words,
} from '../support/run';
import { exchange, freePort, greeting } from '../support/traffic';

ownEngineTest('Redis on another engine, under mutual TLS', async () => {
  const other = await secondEngine();
  await Promise.all([tagStandIns(), tagStandIns(other.docker)]);
  await runPage('compose-examples/two-hosts', {
    env: { SERVER: other.address, SERVER_ENGINE: other.host },
  });

  const cwd = folderWith();
  await ok(`cert ours --host ${other.address}`, { cwd });
  await ok(`cert foreign --host ${other.address}`, { cwd });
  await ok('cert misnamed --host elsewhere.test', { cwd });
  await other.docker(`run -d --name redis ${APP} sh -c`, asScript([serve.redis]));
  for (const [port, set] of [
    [6380, 'ours'],
    [6381, 'misnamed'],
  ]) {
    await ok(
      `expose redis 0.0.0.0:${port}:6379 --tls-cert ${set}/server.pem --tls-key ${set}/server.key --tls-ca ${set}/ca.pem`,
      { cwd, env: other.env },
    );
  }
  const net = await network();
  const consumer = await container(`--network ${net}`);
  const as = (set: string) => `--to-cert ${set}/client.pem --to-key ${set}/client.key`;
  const cases: [string, string, string][] = [
    ['good', `6379:6380 --to-ca ours/ca.pem ${as('ours')}`, 'PONG'],
    ['anonymous', '6379:6380 --to-ca ours/ca.pem', ''],
    ['foreign', `6379:6380 --to-ca ours/ca.pem ${as('foreign')}`, ''],
    ['misnamed', `6379:6381 --to-ca misnamed/ca.pem ${as('misnamed')}`, ''],
    [
      'renamed',
      `6379:6381 --to-ca misnamed/ca.pem ${as('misnamed')} --to-name elsewhere.test`,
      'PONG',
    ],
  ];
  for (const [name, flags, answer] of cases) {
    await start(`alias ${name} ${flags} --network ${net} --to ${other.address}`, { cwd });
    expect(
      (await run('docker', words(`exec ${consumer} redis-cli -h ${name} ping`))).stdout,
      name,
    ).toBe(answer);
  }

  await ok('expose redis 0.0.0.0:6390:6379 --allow 10.77.0.1', other);
  await ok('expose redis 0.0.0.0:6391:6379 --allow 10.77.0.3', other);
  const ping = async (port: number) =>
    (await run('timeout', words(`2 redis-cli -h ${other.address} -p ${port} ping`))).stdout;
  expect([await ping(6390), await ping(6391)]).toEqual(['PONG', '']);
});

ownEngineTest('a Redis moves to another engine, and its consumer reads the old keys', async () => {
  const other = await secondEngine();
  await Promise.all([tagStandIns(), tagStandIns(other.docker)]);
  onTestFinished(
    async () =>
      void (await run('sh', [
        '-c',
        'docker rm -f app old-redis; docker volume rm redis-data; docker network rm shop',
      ])),
  );
  await runPage('docs/hosts.md', { env: { NEW: other.address, NEW_ENGINE: other.host } });
  const [app, old] = [await inspect('app'), await inspect('old-redis')];
  expect(
    app.State.Running && app.State.StartedAt < old.State.FinishedAt && !old.State.Running,
  ).toBe(true);
  await ok('stop --all');
});

ownEngineTest(
  '--local carries a Redis client and half-closes to another engine, through a restart',
  async () => {
    const other = await secondEngine();
    const late = `echo 'cat; sleep 1; echo late' >/tmp/late; socat TCP4-LISTEN:8,fork,reuseaddr 'EXEC:sh /tmp/late,nofork' &`;
    await other.docker(
      `run -d --name redis ${APP} sh -c`,
      asScript([serve.redis, late, serve.greeting('bye', 80, '127.0.0.1')]),
    );
    const [redis, slow, closing] = [await freePort(), await freePort(), await freePort()];
    const local = portsideInBackground(
      `expose redis ${redis}:6379 ${slow}:8 ${closing}:80 --local`,
      other,
    );
    await expect.poll(() => local.output().stdout).toContain(`127.0.0.1:${redis} -> redis:6379`);
    const ping = async () => (await run('redis-cli', ['-p', String(redis), 'ping'])).stdout;
    expect(await ping()).toBe('PONG');
    const bytes = randomBytes(8 << 20);
    expect(
      (await exchange(slow, bytes)).equals(Buffer.concat([bytes, Buffer.from('late\n')])),
    ).toBe(true);
    expect(String(await exchange(closing))).toBe('bye\n');
    await other.docker('restart redis');
    await expect.poll(ping).toBe('PONG');
    local.child.kill('SIGKILL');
    await expect.poll(() => other.docker('ps -a --format {{.Names}}')).toBe('redis');
    expect(await greeting(redis)).toBe('');
  },
);

ownEngineTest(
  'on a two-node Swarm a port reaches a task on the other node, also once it is rescheduled',
  async () => {
    const other = await secondEngine();
    await buildControllerImage();
    await Promise.all([
      tagStandIns(),
      tagStandIns(other.docker),
      other.share('portside-controller'),
    ]);
    onTestFinished(async () => {
      await run('docker', words('swarm leave --force'));
      await run('sh', [
        '-c',
        'docker rm -f $(docker ps -aq); docker volume rm $(docker volume ls -q); docker network rm docker_gwbridge',
      ]);
    });
    await runPage('compose-examples/swarm', { env: { DOCKER_SOCKET: `${LAB}/docker.sock` } });
    // Swarm removes a stack's network some time after `stack rm` has returned.
    const left = async () =>
      (await holdings()).filter((item) => /^portside-(?!controller)|^shop_net/.test(item));
    await expect.poll(left).toEqual([]);
    await other.docker(
      `swarm join --token ${await docker('swarm join-token -q worker')} 10.77.0.1:2377`,
    );
    const worker = await other.docker('info --format {{.Swarm.NodeID}}');

    await docker('network create -d overlay --attachable mesh');
    const create = `service create --no-resolve-image -q --name api --network mesh --endpoint-mode dnsrr --constraint node.id==${worker} --update-monitor 0s --restart-delay 0s`;
    await docker(
      `${create} ${APP} sh -c`,
      asScript([serve.greeting('$(hostname)'), serve.udpGreeting('udp', 80)]),
    );
    const task = () => other.docker('ps -q --filter name=api');
    const first = await task();
    const { port } = await start('expose api :80');
    await expect.poll(() => greeting(port)).toBe(first);
    await other.docker(`rm -f ${first}`);
    await expect.poll(task).not.toBe('');
    await expect.poll(() => greeting(port)).toBe(await task());

    await other.docker(
      `run -d --name plain --network mesh ${APP} sh -c`,
      asScript([serve.greeting('plain')]),
    );
    const toContainer = await start('expose plain :80 --network mesh');
    await expect.poll(() => greeting(toContainer.port)).toBe('plain');
    const net = await network();
    await start(`alias api-here 80/tcp+udp --network ${net} --to service/api`);
    const client = await container(`--network ${net}`);
    await expect.poll(() => fetchFrom(client, 'api-here:80')).toBe(await task());
    await expect.poll(() => fetchFrom(client, 'api-here:80', 'UDP')).toBe('udp');

    // The two nodes share a file system, so each finds its socket through a template.
    const sockets = folderWith();
    symlinkSync(
      `${LAB}/docker.sock`,
      `${sockets}/${await docker('info --format {{.Swarm.NodeID}}')}`,
    );
    symlinkSync(other.host.replace('unix://', ''), `${sockets}/${worker}`);
    await must('docker', words('stack deploy --resolve-image never -c stack.yaml shop'), {
      cwd: join(ROOT, 'compose-examples/swarm'),
      env: { DOCKER_SOCKET: `${sockets}/{{.Node.ID}}` },
    });
    const page = async () => (await run('curl', ['-s', '127.0.0.1:8080'])).stdout;
    await expect.poll(page, { timeout: 60_000 }).toContain('Hello from');
    await expect
      .poll(() => other.inside('curl -s 127.0.0.1:8080').catch(() => ''), { timeout: 60_000 })
      .toBe(await page());
  },
  300_000,
);
