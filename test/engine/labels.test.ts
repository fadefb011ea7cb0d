// Labels on a Compose service, and what a controller says when something fails.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, onTestFinished } from 'vitest';
import { composeProject, service } from '../support/compose';
import { startController } from '../support/controller';
import {
  container,
  holdings,
  refused,
  serve,
  sessions,
  sidecars,
  tidyTest,
} from '../support/engine';
import { docker, folderWith, ok, portside } from '../support/run';
import { freePort, greeting, hostServer } from '../support/traffic';

const saysItsId = [serve.greeting('$$HOSTNAME')];
const idOf = (name: string) => docker(`inspect -f {{.Config.Hostname}} ${name}`);
const names = async () => (await sessions()).map(({ name, state }) => `${name} ${state}`);

tidyTest("a container of compose run takes no port of its service's labels", async () => {
  const [port, own] = [await freePort(), await freePort()];
  const shop = await composeProject(
    {
      services: {
        web: service(saysItsId, { labels: { 'portside.expose': `${port}:80` } }),
        db: service([]),
      },
    },
    'db',
  );
  onTestFinished(async () => void (await shop.tryCompose('down -t 0 --remove-orphans')));
  await startController();
  await shop.compose(`run -d --name ${shop.name}-early web`);
  await sleep(1500);
  await shop.compose('up -d web');
  await expect.poll(() => greeting(port)).toBe(await idOf(shop.replica('web')));

  await shop.compose(`run -d --name ${shop.name}-own -l portside.expose=${own}:80 web`);
  await expect.poll(() => greeting(own)).toBe(await idOf(`${shop.name}-own`));
  await expect
    .poll(names)
    .toEqual([`${shop.name}-own-expose ready`, `${shop.replica('web')}-expose ready`]);
});

tidyTest(
  "any running replica serves a label's host port, under the name that it began with",
  async () => {
    const [short, named] = [await freePort(), await freePort()];
    const labels = {
      'portside.expose': `${short}:80`,
      'portside.sessions.named.kind': 'expose',
      'portside.sessions.named.ports': `${named}:80`,
    };
    const shop = await composeProject({
      services: { web: service(saysItsId, { labels, scale: 2 }) },
    });
    const [first, second] = [shop.replica('web'), shop.replica('web', 2)];
    const controller = await startController();
    const expectServer = async (replica: string, owner = first) => {
      const id = await idOf(replica);
      await expect.poll(() => Promise.all([greeting(short), greeting(named)])).toEqual([id, id]);
      await expect.poll(names).toEqual(['named ready', `${owner}-expose ready`]);
    };
    await expectServer(first);
    await docker(`stop -t 0 ${first}`);
    await expectServer(second);
    await docker(`start ${first}`);
    await sleep(1000);
    await expectServer(second);

    await refused('stop web', /concern web are named, /);
    await ok('stop named');
    await docker(`stop -t 0 ${second}`);
    await expect.poll(() => greeting(short)).toBe(await idOf(first));
    expect(await greeting(named)).toBe('');
    expect(await ok('status')).toContain('named: `portside start named` starts it');
    await ok('start named');
    await expectServer(first);
    await refused('start named', /named is not stopped/);

    await docker(`start ${second}`);
    await docker(`rm -f ${first}`);
    await expectServer(second, second);
    expect(controller.log().filter(({ msg }) => String(msg).includes('in use'))).toEqual([]);
  },
);

tidyTest(
  "status and doctor show each of a controller's failures, until it is put right",
  async () => {
    const taken = await hostServer('mine');
    const hello = [serve.greeting('hello')];
    const bad = await container('-l portside.alias=80:3000', hello);
    const app = await container(`-l portside.expose=${taken.port}:80`, hello);
    const cwd = folderWith({ 'portside.yaml': 'sessions: {}' });
    const before = await holdings();
    const controller = await startController('', cwd);
    writeFileSync(join(cwd, 'portside.yaml'), 'sessions: { a: { kind: expos } }');
    const failures = [
      `A label of ${bad} is refused: portside.alias: .*use portside.redirect=`,
      `${app}-expose: the controller cannot start it: 127.0.0.1:${taken.port} is in use`,
      'file is invalid, so the last good one stays in force: portside.yaml:1:\\d+: .*"expos"',
    ].map((text) => new RegExp(text));
    const shown = async (line: string) => {
      const { stdout, stderr } = await portside(line);
      return failures.filter((failure) => failure.test(stdout + stderr)).length;
    };
    await expect.poll(() => shown('status')).toBe(3);
    expect([await shown('status --json'), await shown('doctor')]).toEqual([3, 3]);
    expect((await portside('status')).stderr).not.toContain('There are no sessions');
    await expect
      .poll(() => sessions('--all'))
      .toMatchObject([{ name: `${app}-expose`, state: 'broken' }]);
    expect((await portside('doctor')).status).toBe(1);

    // During a try the session has sidecars, and so a log.
    await expect
      .poll(async () => (await portside(`logs ${app}-expose`)).stderr)
      .toContain('is broken: the controller cannot start it');
    await ok(`stop ${app}-expose`);
    expect(await shown('status')).toBe(2);
    await refused(`start ${app}-expose`, /is in use/);
    taken.close();
    await ok(`start ${app}-expose`);
    expect(await greeting(taken.port)).toBe('hello');
    writeFileSync(join(cwd, 'portside.yaml'), 'sessions: {}');
    await docker(`stop -t 0 ${bad}`);
    await expect.poll(() => shown('status')).toBe(0);
    await expect.poll(() => portside('doctor').then(({ status }) => status)).toBe(0);
    await docker(`start ${bad}`);
    await expect.poll(() => shown('status')).toBe(1);
    controller.child.kill('SIGKILL');
    await controller.done;
    expect(await shown('status')).toBe(0);
    await ok('stop --all');
    await docker(`rm -f ${app}`);
    await ok('prune');
    expect(await holdings()).toEqual(before.filter((item) => !item.startsWith(app)));
  },
);

tidyTest('up refuses what a controller would undo, and takes the rest', async () => {
  const [usual, other, second] = [await freePort(), await freePort(), await freePort()];
  const app = await container('', [serve.greeting('hello')]);
  const entry = (port: string | number) => ({ kind: 'expose', target: app, ports: `${port}:80` });
  const file = { sessions: { a: entry(`\${P:-${usual}}`), b: entry(second) } };
  const cwd = folderWith({ 'portside.yaml': JSON.stringify(file) });
  const controller = await startController('', cwd);
  await expect.poll(names).toEqual(['a ready', 'b ready']);
  const { id } = (await sessions())[0]!;
  const before = await sidecars(id);
  for (const verb of ['plan', 'up']) {
    const { status, stdout, stderr } = await portside(verb, { cwd, env: { P: String(other) } });
    expect([status, stdout]).toEqual([1, expect.stringMatching(/failed +a.*(keep|unchanged) +b/s)]);
    expect(stderr).toMatch(/a: a controller follows this file with another value of P.*\.env/);
  }
  await ok('up', { cwd, env: { P: String(usual) } });
  expect(await sidecars(id)).toEqual(before);
  writeFileSync(join(cwd, '.env'), `P=${other}`);
  await ok('up', { cwd });
  await expect.poll(() => greeting(other)).toBe('hello');
  controller.child.kill();
  await controller.done;
  await ok('down', { cwd });
});
