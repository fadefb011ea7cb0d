import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import {
  container,
  holdings,
  network,
  refused,
  serve,
  sessions,
  start,
  uniqueName,
} from '../support/engine';
import { expose, fileProject } from '../support/files';
import { withoutKeeper } from '../support/keeper';
import { docker, ok } from '../support/run';
import { freePort, greeting, heldConnection, hostServer } from '../support/traffic';

test('up adds, changes and removes, as plan says, while a connection stays open', async () => {
  const app = await container(`--network ${await network()}`, [
    serve.echo(7),
    serve.greeting('one'),
    serve.greeting('two', 81),
  ]);
  const [held, changed, removed, added] = [
    await freePort(),
    await freePort(),
    await freePort(),
    await freePort(),
  ];
  const [set, other] = [fileProject(), fileProject()];
  const byFlags = await start(`expose ${app} :80`);
  other.write({ removed: expose(app, ':80') });
  await other.actions('up');
  const before = await holdings();

  set.write({
    held: expose(app, `${held}:7`),
    changed: expose(app, `${changed}:80`),
    removed: expose(app, `${removed}:80`),
  });
  expect(await set.actions('up')).toMatchObject({
    status: 0,
    steps: { held: 'start', changed: 'start', removed: 'start' },
  });
  await refused('logs removed', /several sessions are named/);
  const echoes = await heldConnection(held);

  set.write({
    held: expose(app, `127.0.0.1:${held}:7/TCP`),
    changed: expose(app, `${changed}:81`),
    added: expose(app, `${added}:80`),
  });
  const steps = { held: 'keep', changed: 'replace', removed: 'remove', added: 'start' };
  const running = await holdings();
  expect((await set.actions('plan')).steps).toEqual(steps);
  expect(await holdings()).toEqual(running);
  expect((await set.actions('up')).steps).toEqual(steps);
  expect(await Promise.all([changed, removed, added].map((port) => greeting(port)))).toEqual([
    'two',
    '',
    'one',
  ]);
  expect(await echoes('still open')).toBe(true);
  expect((await set.actions('plan')).steps).toEqual({
    held: 'keep',
    changed: 'keep',
    added: 'keep',
  });

  await ok('down', set);
  expect(await holdings()).toEqual(before);
  expect(await greeting(byFlags.port)).toBe('one');
});

test('a failed replacement leaves the old session, and does not stop the others', async () => {
  const app = await container('', [serve.greeting('one')]);
  const [first, second, set] = [await freePort(), await freePort(), fileProject()];
  set.write({ a: expose(app, `${first}:80`) });
  await set.actions('up');
  set.write({
    a: expose(app, `${(await hostServer('busy')).port}:80`),
    b: expose(app, `${second}:80`),
  });
  expect(await set.actions('up')).toMatchObject({
    status: 1,
    steps: { a: 'failed', b: 'start' },
    stderr: expect.stringContaining('is in use'),
  });
  expect([await greeting(first), await greeting(second)]).toEqual(['one', 'one']);
  expect(await sessions(`${set.name}/a`)).toMatchObject([
    { state: 'ready', source: 'file', ports: [{ listen: first }] },
  ]);

  const running = await holdings();
  for (const text of ['', 'sessions: {a: {kind: expos}}']) {
    writeFileSync(join(set.cwd, 'portside.yaml'), text);
    await refused('up', /portside.yaml:1:/, set);
  }
  expect(await holdings()).toEqual(running);
});

test('two sessions can trade ports', async () => {
  const app = await container('', [serve.greeting('one'), serve.greeting('two', 81)]);
  const [first, second, set] = [await freePort(), await freePort(), fileProject()];
  set.write({ a: expose(app, `${first}:80`), b: expose(app, `${second}:81`) });
  await set.actions('up');
  set.write({ a: expose(app, `${second}:80`), b: expose(app, `${first}:81`) });
  expect(await set.actions('up')).toMatchObject({
    status: 0,
    steps: { a: 'replace', b: 'replace' },
  });
  expect([await greeting(first), await greeting(second)]).toEqual(['two', 'one']);
});

test('a target that is not up is waiting, and the next up starts it', async () => {
  withoutKeeper();
  const [app, port, set] = [uniqueName('late'), await freePort(), fileProject()];
  set.write({ a: expose(app, `${port}:80`) });
  expect(await ok('up', set)).toMatch(/^waiting +a /);
  expect(await sessions(`${set.name}/a`)).toMatchObject([
    { state: 'waiting', ports: [{ listen: port, to: 80 }] },
  ]);
  expect((await set.actions('plan')).steps).toEqual({ a: 'keep' });

  await container('', [serve.greeting('one')], app);
  expect(await set.actions('up')).toMatchObject({ status: 0, steps: { a: 'mend' } });
  expect(await greeting(port)).toBe('one');
  await docker(`stop ${app}`);
  expect(await ok('up', set)).toMatch(/^waiting +a .*is not running/);
});
