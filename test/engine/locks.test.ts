import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import { readlinkSync } from 'node:fs';
import { hostname } from 'node:os';
import { expect, onTestFinished, test } from 'vitest';
import { connectEngine } from '../../src/docker/client';
import { inspectContainer, untilRemoved } from '../../src/docker/containers';
import { loggedProgress } from '../../src/docker/context';
import { findEndpoint } from '../../src/docker/endpoint';
import { readSockets } from '../../src/docker/sockets';
import { withLock } from '../../src/state/locks';
import {
  APP,
  container,
  engineSocket,
  network,
  ownEngineTest,
  refused,
  serve,
  sessions,
  sidecars,
  start,
  tidyTest,
} from '../support/engine';
import { watchKeeper, withoutKeeper } from '../support/keeper';
import { docker, folderWith, ok, portside, run } from '../support/run';
import { cableTo, hostServer } from '../support/traffic';

const here = (pid: number) => `${hostname()} ${readlinkSync('/proc/self/ns/pid')} ${pid}`;

const locks = () => docker('volume ls -q --filter name=portside-lock-');
const asLabels = (fields: object) =>
  Object.entries(fields).map(([key, value]) => `--label=portside.managed.${key}=${value}`);

/** Locks a session as a command of an hour ago would have. */
async function lock(id: string, holder: string) {
  const name = `portside-lock-${id}`;
  const fields = {
    format: 1,
    owner: name,
    type: 'lock',
    token: 't',
    since: Date.now() - 3_600_000,
    holder,
  };
  await docker(['volume', 'create', ...asLabels(fields), name]);
  onTestFinished(async () => void (await run('docker', ['volume', 'rm', name])));
  return name;
}

const exposed = async () => start(`expose ${await container('', [serve.greeting('hello')])} :80`);

for (const [whose, holder] of Object.entries({
  'a live process': () => here(process.pid),
  'another machine': () => 'elsewhere pid:[1] 1',
})) {
  tidyTest(`an old lock of ${whose} is not taken`, async () => {
    // The keeper would wait for that lock too.
    withoutKeeper();
    const { id } = await exposed();
    const name = await lock(id, holder());
    await refused(`stop ${id}`, new RegExp(`has held the lock.*\n.*docker volume rm ${name}`));
    await ok('prune');
    expect(await docker('volume ls -q')).toContain(name);
    expect(await sidecars(id)).toHaveLength(2);
  });
}

test('the lock of a container that has ended, or of a reused pid, is taken', async () => {
  // It is `stop` that must take the lock.
  withoutKeeper();
  for (const holder of [`elsewhere pid:[1] 1    ${'0'.repeat(64)} 1`, `${here(process.pid)}   1`]) {
    const { id } = await exposed();
    await lock(id, holder);
    await ok(`stop ${id}`);
    expect(await sidecars(id)).toEqual([]);
  }
});

/** A container that a process has made and not yet started. */
async function unstarted(type: string, id: string, holder: string) {
  const name = `portside-${type}-${id}`;
  const labels = asLabels({ format: 1, owner: name, type, holder });
  await docker(['create', '--name', name, ...labels, APP, 'true']);
  onTestFinished(async () => void (await run('docker', ['rm', name])));
  return name;
}

tidyTest(
  'the keeper takes the locks and helpers of killed processes with it, and no other',
  async () => {
    const keeper = watchKeeper();
    const { id } = await exposed();
    const [dead, alive] = [`${here(process.pid)}   1`, here(process.pid)];
    await lock('00000001', dead);
    await unstarted('helper', '00000001', dead);
    await unstarted('splitter', '00000001', dead);
    const live = [await lock('00000002', alive), await unstarted('helper', '00000002', alive)];
    await ok(`stop ${id}`);
    await expect.poll(keeper.pids).toEqual([]);
    const containers = () => docker('ps -a --format {{.Names}} -f label=portside.managed.holder');
    await expect.poll(async () => [await locks(), await containers()]).toEqual(live);
  },
);

function contextFor(env: NodeJS.ProcessEnv) {
  return {
    engine: connectEngine(findEndpoint({}, env)),
    progress: loggedProgress(console.log, console.log),
    signal: new AbortController().signal,
    home: folderWith(),
  };
}

test('a lock whose holder lost the engine for a while is let go once that is back', async () => {
  const cable = await cableTo(await engineSocket());
  const context = contextFor({ DOCKER_HOST: cable.host });
  await expect(withLock(context, 'cut', async () => cable.cut())).rejects.toThrow('cannot reach');
  expect(await locks()).toBe('portside-lock-cut');
  await cable.plugIn();
  await expect.poll(locks).toBe('');
});

test('a lock is let go when the engine is lost half way through an answer', async () => {
  const cable = await cableTo(await engineSocket());
  const context = contextFor({ DOCKER_HOST: cable.host });
  const name = await container('', [serve.greeting('hello')]);
  const waiting = withLock(context, 'short', async () => {
    // The engine sends the head of this answer at once, and its body when the container is gone.
    const channel = 'http.client.response.finish';
    const cut = () => (unsubscribe(channel, cut), setImmediate(cable.cut));
    subscribe(channel, cut);
    await untilRemoved(context.engine, name);
  });
  await expect(waiting).rejects.toThrow('cannot reach');
  await cable.plugIn();
  await expect.poll(locks).toBe('');
});

ownEngineTest(
  'a held lock outlasts a prune of volumes',
  async () => {
    const context = contextFor(process.env);
    const { ApiVersion } = await context.engine.docker.version();
    // Before API 1.42 a prune takes named volumes unasked.
    const filters = Number(ApiVersion) >= 1.42 ? { all: ['true'] } : {};
    await withLock(context, 'pruned', async () => {
      await context.engine.docker.pruneVolumes({ filters });
      expect(await locks()).toBe('portside-lock-pruned');
    });
    expect(await locks()).toBe('');
  },
  { tags: ['docker-20'] },
);

test("a holder whose lock was removed by hand leaves the next holder's lock alone", async () => {
  await withLock(contextFor(process.env), 'removed', async () => {
    await docker('volume rm portside-lock-removed');
    await lock('removed', here(process.pid));
  });
  expect(await locks()).toBe('portside-lock-removed');
});

test('a container that stops just after it was inspected has no sockets', async () => {
  const context = contextFor(process.env);
  const name = await container('', [serve.greeting('hello')]);
  const inspected = await inspectContainer(context.engine, name);
  await docker(`kill ${name}`);
  expect((await readSockets(context, inspected!)).listeners).toEqual([]);
});

tidyTest('of redirects or aliases that race for one port, one wins', async () => {
  const api = await container(`--network ${await network()}`, [serve.greeting('api')]);
  const { port } = await hostServer('host');
  for (const kind of ['redirect', 'alias']) {
    const results = await Promise.all(
      ['a', 'b', 'c'].map((name) => portside(`${kind} ${api} 80:${port} --name ${name}`)),
    );
    expect(results.map(({ status }) => status).sort(), kind).toEqual([0, 1, 1]);
    for (const { stderr } of results.filter(({ status }) => status === 1))
      expect(stderr).toContain('is taken by session');
    expect(await sessions()).toMatchObject([{ state: 'ready' }]);
    await ok('stop --all');
  }
});

test('a port is redirected once, also through a container that shares the namespace', async () => {
  const vpn = await container('', [serve.greeting('vpn')]);
  const guest = await container(`--network container:${vpn}`);
  await start(`redirect ${vpn} 80:3000`);
  await refused(`redirect ${guest} 80:3001`, /is taken by session/);
});
