import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, onTestFinished } from 'vitest';
import { buildControllerImage, startController } from '../support/controller';
import {
  APP,
  asScript,
  container,
  engineSocket,
  holdings,
  image,
  inspect,
  network,
  serve,
  sessions,
  sidecars,
  start,
  tidyTest,
  uniqueName,
} from '../support/engine';
import { tagStandIns } from '../support/examples';
import { runPage } from '../support/pages';
import { docker, folderWith, ok, run } from '../support/run';
import { freePort, greeting, heldConnection, hostServer, httpGet } from '../support/traffic';

const hello = [serve.greeting('hello')];
const names = async () => (await sessions()).map(({ name }) => name);

/** A session that comes and goes shows that the controller has looked at all the rest. */
async function expectNoSessionAfterAPass() {
  const witness = await container('-l portside.expose=:80', hello);
  // A start that loses its container is undone and tried again, so the session would go and come back.
  await expect
    .poll(sessions)
    .toContainEqual(
      expect.objectContaining({ name: `${witness}-expose`, state: 'ready', settled: true }),
    );
  await docker(`rm -f ${witness}`);
  await expect.poll(names).not.toContain(`${witness}-expose`);
  expect(await names()).toEqual([]);
}

tidyTest('two controllers make sessions from labels once, and withdraw them', async () => {
  const controllers = [await startController(), await startController()];
  const before = await holdings();
  const [short, long, published] = [await freePort(), await freePort(), await freePort()];
  const labels = [
    `expose=${short}:80`,
    `redirect=81:${(await hostServer('host')).port}`,
    'sessions.my.own.kind=Expose',
    `sessions.my.own.ports=${long}:80`,
  ];
  const app = await container(
    `-p ${published}:81 ${labels.map((label) => `-l portside.${label}`).join(' ')}`,
    hello,
  );
  await expect
    .poll(() => Promise.all([short, long, published].map((port) => greeting(port))))
    .toEqual(['hello', 'hello', 'host']);
  await expect
    .poll(async () => (await sessions()).map(({ source, state }) => `${source} ${state}`))
    .toEqual(Array(3).fill('label ready'));
  for (const { id } of await sessions()) expect(await sidecars(id)).toHaveLength(2);

  await docker(`rm -f ${app}`);
  await expect.poll(holdings).toEqual(before);
  expect(controllers.flatMap(({ log }) => log().filter(({ level }) => level === 'error'))).toEqual(
    [],
  );
});

tidyTest(
  "labels are confined: an image's are ignored, and a bad one is reported once",
  async () => {
    const [fromImage, good] = [await freePort(), await freePort()];
    const controller = await startController('--resync 1');
    const victim = await container('', hello);
    const pulled = uniqueName('pulled');
    onTestFinished(async () => void (await run('docker', ['rm', '-f', pulled])));
    await docker(
      `run -d --name ${pulled} ${await image(`FROM ${APP}\nLABEL portside.expose=${fromImage}:80`)} sh -c`,
      asScript(hello),
    );
    const bad = [
      'sessions.a.kind=expose',
      `sessions.a.target=${victim}`,
      'redirect=99999',
      `expose=${good}:80`,
    ];
    const app = await container(bad.map((label) => `-l portside.${label}`).join(' '), hello);
    await expect.poll(() => greeting(good)).toBe('hello');
    await sleep(2500);
    expect([await names(), await greeting(fromImage)]).toEqual([[`${app}-expose`], '']);
    const warnings = controller.log().filter(({ level }) => level === 'warn');
    expect(warnings.map(({ msg }) => msg)).toEqual([
      expect.stringContaining('99999 is out of range'),
      expect.stringContaining('only on its own container'),
    ]);
    await docker(`rm -f ${app}`);
    await expect.poll(names).toEqual([]);
  },
);

tidyTest('never revives what the user stopped, even after its own restart', async () => {
  const [labelled, declared] = [await freePort(), await freePort()];
  const before = await holdings();
  const app = await container(`-l portside.expose=${labelled}:80`, hello);
  const cwd = folderWith({
    'portside.yaml': `sessions: {a: {kind: expose, target: ${app}, ports: ${declared}:80}}`,
  });
  const first = await startController('--resync 1', cwd);
  await start(`expose ${app} :80`);
  await expect
    .poll(async () => (await sessions()).map(({ state }) => state))
    .toEqual(['ready', 'ready', 'ready']);
  await ok('stop --all');
  first.child.kill('SIGKILL');
  const second = await startController('--resync 1', cwd);
  await docker(`restart ${app}`);
  await expectNoSessionAfterAPass();

  await ok('up', { cwd });
  await expect.poll(() => greeting(declared)).toBe('hello');
  await ok('down', { cwd });
  await expectNoSessionAfterAPass();
  await docker(`rm -f ${app}`);
  second.child.kill();
  await second.done;
  await ok('down', { cwd });
  await ok('prune');
  expect(await holdings()).toEqual(before);
});

tidyTest(
  'follows the file, keeps the last good one, serves its health, and leaves sessions running',
  async () => {
    const app = await container('', hello);
    const [first, second, monitor] = [await freePort(), await freePort(), await freePort()];
    const cwd = folderWith({
      'portside.yaml': `sessions: {a: {kind: expose, target: ${app}, ports: "\${PORT}:80"}}`,
      '.env': `PORT=${first}`,
    });
    const controller = await startController(`--listen ${monitor}`, cwd);
    const get = (path: string) => httpGet(monitor, path).then((response) => response.text());
    await expect.poll(() => greeting(first)).toBe('hello');
    writeFileSync(join(cwd, '.env'), `PORT=${second}`);
    await expect.poll(() => greeting(second)).toBe('hello');
    expect(await greeting(first)).toBe('');

    writeFileSync(join(cwd, 'portside.yaml'), 'sessions: {a: {kind: exopse}}');
    await expect.poll(() => get('/metrics')).toContain('\nportside_file_valid 0');
    expect(controller.log().at(-1)).toMatchObject({
      level: 'error',
      problems: [expect.stringContaining('portside.yaml:1:22')],
    });
    await docker(`restart ${app}`);
    await expect.poll(() => greeting(second)).toBe('hello');
    await expect.poll(() => get('/metrics')).toContain('portside_sessions{state="ready"} 1');
    expect(await get('/healthz')).toBe('ok\n');

    controller.child.kill();
    expect((await controller.done).status).toBe(0);
    expect(await greeting(second)).toBe('hello');
    await ok('down -f -', { cwd, input: 'sessions: {}' });
  },
);

tidyTest('ports: auto follows listeners, and keeps the connections of the others', async () => {
  const [steady, passing] = [await freePort(), await freePort()];
  const app = await container(`--network ${await network()} -l portside.expose=auto`, [
    serve.echo(steady),
  ]);
  await startController();
  const ports = async () => (await sessions())[0]?.ports.map(({ listen }) => listen);
  await expect.poll(async () => (await sessions())[0]?.state).toBe('ready');
  const echoes = await heldConnection(steady);
  await docker(
    `exec -d ${app} sh -c`,
    `${serve.greeting('new', passing, '127.0.0.1')} echo $! >/tmp/pid; wait`,
  );
  await expect.poll(() => greeting(passing)).toBe('new');
  await docker(`exec ${app} sh -c`, 'kill $(cat /tmp/pid)');
  await expect.poll(ports).toEqual([steady]);
  expect(await echoes('still open')).toBe(true);
  await docker(`rm -f ${app}`);
  await expect.poll(names).toEqual([]);
});

tidyTest('runs in its own image, with a health check, and serves the labels example', async () => {
  await buildControllerImage();
  const socket = await engineSocket();
  const name = uniqueName('controller');
  await docker(
    `run -d --name ${name} --health-interval 1s -v ${socket}:/var/run/docker.sock portside-controller`,
  );
  onTestFinished(async () => void (await run('docker', ['rm', '-f', name])));
  await expect.poll(async () => (await inspect(name)).State.Health.Status).toBe('healthy');
  await docker(`stop ${name}`);
  expect((await inspect(name)).State.ExitCode).toBe(0);

  await tagStandIns();
  const before = await holdings();
  await runPage('compose-examples/labels', { env: { DOCKER_SOCKET: socket } });
  expect(await holdings()).toEqual(before);
});
