import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { composeProject, service } from '../support/compose';
import { startController } from '../support/controller';
import {
  container,
  fetchFrom,
  holdings,
  network,
  ownEngineTest,
  refused,
  serve,
  sessions,
  start,
  stateOf,
} from '../support/engine';
import { expose, fileProject } from '../support/files';
import { docker, ok, portsideInBackground } from '../support/run';
import { freePort, greeting, hostServer, httpGet } from '../support/traffic';

const hello = [serve.greeting('hello')];

test('a file removes and replaces only what it declared', async () => {
  const app = await container('', hello);
  const [main, staging, set] = [await freePort(), await freePort(), fileProject()];
  const answers = async () => [await greeting(main), await greeting(staging)];
  set.write({ a: expose(app, `${main}:80`) });
  set.write({ b: expose(app, `${staging}:80`) }, 'staging.yaml');
  await ok('up', set);
  expect((await set.actions('up -f staging.yaml')).steps).toEqual({ b: 'start' });
  const input = JSON.stringify({ name: set.name, sessions: {} });
  expect((await set.actions('up -f -', { input })).steps).toEqual({});
  expect((await set.actions('up')).steps).toEqual({ a: 'keep' });

  set.write({ a: expose(app, ':81'), b: expose(app, `${staging}:80`) }, 'staging.yaml');
  expect(await set.actions('up -f staging.yaml')).toMatchObject({
    status: 1,
    steps: { a: 'failed', b: 'keep' },
    stderr: expect.stringContaining('portside.yaml has declared a session of this name'),
  });
  expect(await answers()).toEqual(['hello', 'hello']);
  expect((await set.actions('down -f staging.yaml')).steps).toEqual({ b: 'remove' });
  expect(await answers()).toEqual(['hello', '']);
});

test('a slip in a replacement fails it, and a new session waits and names the near match', async () => {
  const project = await composeProject({
    services: { front: service(hello), api: service([]), next: service([serve.greeting('next')]) },
  });
  const [port, set] = [await freePort(), fileProject(project.folder)];
  const good = {
    web: expose('front', `${port}:80`),
    api: { kind: 'alias', target: 'api', ports: 80, to: 'next' },
  };
  set.write(good);
  await ok('up', set);
  const before = await holdings();
  for (const slip of [
    { target: 'apii' },
    { to: 'nextt' },
    { to: 'service/nextt' },
    { network: 'none-such' },
  ]) {
    set.write({ web: expose('fronnt', `${port}:80`), api: { ...good.api, ...slip } });
    for (const command of ['plan', 'up'])
      expect(await set.actions(command), JSON.stringify(slip)).toMatchObject({
        status: 1,
        steps: { web: 'failed', api: 'failed' },
        stderr: expect.stringContaining('Did you mean "front"?'),
      });
  }
  expect(await holdings()).toEqual(before);
  expect([await greeting(port), await fetchFrom(project.replica('front'), 'api:80')]).toEqual([
    'hello',
    'next',
  ]);

  set.write({ ...good, fresh: expose('fronnt', ':80') });
  expect(await ok('up', set)).toMatch(/^waiting +fresh .*Did you mean "front"\?$/m);
  expect((await sessions(`${set.name}/fresh`))[0]!.reason).toContain('Did you mean "front"?');
});

test('down needs only the name of the set', async () => {
  const [app, set] = [await container('', hello), fileProject()];
  for (const rest of ['sessions: {a: {ports: "${PORT:?}"}}', 'sessions:\n\ta: [', 'sesions: 1']) {
    set.write({ a: expose(app, ':80') });
    await ok('up', set);
    writeFileSync(join(set.cwd, 'portside.yaml'), `name: ${set.name}\n${rest}`);
    writeFileSync(join(set.cwd, '.env'), 'BROKEN="');
    expect(await set.actions('down')).toMatchObject({ status: 0, steps: { a: 'remove' } });
  }
  await refused('down -f -', /cannot tell the set's name.*SET is required/, {
    input: 'name: ${SET?}',
  });
});

test('--attach leaves a session that it did not make', async () => {
  const line = `expose ${await container('', hello)} :80`;
  const { id, port } = await start(line);
  const attached = portsideInBackground(`${line} --attach`);
  await expect.poll(() => attached.output().stderr).toContain('Ctrl-C');
  attached.child.kill('SIGINT');
  expect((await attached.done).status).toBe(0);
  expect([await stateOf(id), await greeting(port)]).toEqual(['ready', 'hello']);
});

ownEngineTest(
  'a stop outlasts a second controller and any prune, and status shows it',
  async () => {
    const before = await holdings();
    const [port, set] = [await freePort(), fileProject()];
    const app = await container(`-l portside.expose=${await freePort()}:80`, hello);
    set.write({ a: expose(app, `${port}:80`) });
    set.write({}, 'staging.yaml');
    await ok('up', set);
    const monitor = await freePort();
    const staying = await startController(`--resync 1 --listen ${monitor}`, set.cwd);
    const staging = await startController('--resync 1 -f staging.yaml', set.cwd);
    const leaving = await startController('', set.cwd);
    await expect
      .poll(async () => (await sessions()).map(({ state }) => state))
      .toEqual(['ready', 'ready']);
    leaving.child.kill();
    await leaving.done;

    const passes = async () =>
      Number(
        /^portside_passes_total (\d+)/m.exec(await (await httpGet(monitor, '/metrics')).text())![1],
      );
    for (const command of [
      'portside stop --all',
      'volume prune -af',
      'container prune -f',
      'volume prune -af',
    ]) {
      await (command.startsWith('portside') ? ok('stop --all') : docker(command));
      const seen = await passes();
      await expect.poll(passes).toBeGreaterThan(seen + 3);
      expect(await sessions(), command).toEqual([]);
    }
    expect(await ok('status')).toMatch(
      /\/a +expose +stopped[^]*`portside up` in its file's folder/,
    );
    expect(await ok('status', set)).toContain('`portside up` starts it');
    expect((await sessions('--all')).map(({ state }) => state)).toEqual(['stopped', 'stopped']);
    await refused('status a', /a is stopped/);

    await ok('up', set);
    expect(await greeting(port)).toBe('hello');
    for (const { child, done } of [staying, staging]) await (child.kill(), done);
    await ok('down', set);
    expect(await ok('status', set)).toMatch(/\/a +expose +stopped/);
    await docker(`rm -f ${app}`);
    await ok('prune');
    expect(await holdings()).toEqual(before);
  },
);

test('a container that lost its networks while an alias had it stopped comes back on them', async () => {
  const net = await network();
  const api = await container(`--network ${net} --network-alias second`, hello);
  const { id } = await start(`alias ${api} 80:${(await hostServer('host')).port}`);
  // As Docker 29 leaves it after a start that failed on a taken port.
  await docker(`network disconnect ${net} ${api}`);
  await ok(`stop ${id}`);
  const client = await container(`--network ${net}`);
  expect([await fetchFrom(client, `${api}:80`), await fetchFrom(client, 'second:80')]).toEqual([
    'hello',
    'hello',
  ]);
});
