// One process repairs a session, and `status --wait` waits for that.
import { expect } from 'vitest';
import { composeProject, service } from '../support/compose';
import { runShell } from '../support/connection';
import { startController } from '../support/controller';
import {
  container,
  fetchFrom,
  isRunning,
  refused,
  serve,
  start,
  tidyTest,
} from '../support/engine';
import { watchKeeper } from '../support/keeper';
import { docker, ok, portside } from '../support/run';
import { freePort, greeting, hostServer } from '../support/traffic';

const repairsIn = (log: { msg?: unknown }[]) => log.filter(({ msg }) => msg === 'mended').length;
const settled = async (name = '') => JSON.parse(await ok(`status --wait --json ${name}`));

tidyTest('a run repairs its own sessions, then the keeper, and then a controller', async () => {
  const keeper = watchKeeper();
  const port = await freePort();
  const shop = await composeProject({
    services: { api: service([serve.greeting('container', port)]), web: service([]) },
  });
  const controller = await startController();
  const shell = await runShell(`api ${port} --verbose`, shop.folder);
  await hostServer('command', { port, host: '0.0.0.0' });
  await expect.poll(() => keeper.log().map(({ msg }) => msg)).toContain('watching the engine');
  const repairs = () => [
    shell.output().stderr.match(/Repaired api\./gm)?.length ?? 0,
    repairsIn(keeper.log()),
    repairsIn(controller.log()),
  ];
  const restart = async () => {
    await docker(`restart ${shop.replica('api')}`);
    await settled();
    expect(await fetchFrom(shop.replica('web'), `api:${port}`)).toBe('command');
  };

  await restart();
  await expect.poll(repairs).toEqual([1, 0, 0]);
  shell.child.kill('SIGSTOP');
  try {
    await restart();
    await expect.poll(repairs).toEqual([1, 1, 0]);
    await keeper.kill();
    await restart();
    await expect.poll(repairs).toEqual([1, 1, 1]);
  } finally {
    shell.child.kill('SIGCONT');
  }
  expect((await shell.end()).status).toBe(0);
});

tidyTest('of two controllers the older repairs, until it is killed', async () => {
  const [older, younger] = [await startController(), await startController()];
  const app = await container('--network none', [serve.greeting('hello')]);
  const { port } = await start(`expose ${app} :80`);
  const restart = async () => {
    await docker(`restart ${app}`);
    expect(await settled()).toMatchObject([{ state: 'ready', settled: true }]);
    await expect.poll(() => greeting(port)).toBe('hello');
  };
  const repairs = () => [repairsIn(older.log()), repairsIn(younger.log())];

  await restart();
  await expect.poll(repairs).toEqual([1, 0]);
  older.child.kill('SIGKILL');
  await restart();
  await expect.poll(repairs).toEqual([1, 1]);
  younger.child.kill();
  await younger.done;
  await ok('prune');
});

tidyTest('status --wait fails with the reason if nothing repairs the session', async () => {
  const app = await container('--network none', [serve.greeting('hello')]);
  const { name } = await start(`expose ${app} :80 --no-keeper`);
  await docker(`restart ${app}`);
  await refused(`status ${name} --wait-timeout 1`, /not settled after 1 s: .*target was restarted/);
  await refused('status --wait-timeout soon', /--wait-timeout takes a number of seconds/);
});

for (const flags of ['', '--route tunnel']) {
  tidyTest(`a worker under run --stop ${flags} has no port, and stays stopped`, async () => {
    const shop = await composeProject({
      services: { worker: service([]), db: service([serve.greeting('db', 5432)]) },
    });
    const shell = await runShell(`worker --stop ${flags}`, shop.folder);
    const name = `${shop.name}@1/worker`;
    expect(await settled(name)).toMatchObject([{ kind: 'alias', state: 'ready', ports: [] }]);
    expect(await shell.call('db:5432')).toBe('db');
    await shop.compose('start worker');
    await settled(name);
    expect(await isRunning(shop.replica('worker'))).toBe(false);
    expect((await shell.end()).status).toBe(0);
    expect(await isRunning(shop.replica('worker'))).toBe(true);
  });
}

tidyTest('connect says when it has stopped the service', async () => {
  const { folder: cwd } = await composeProject({
    services: { worker: service([]), db: service([]) },
  });
  const says = async (flags: string) => {
    const { stderr } = await portside(`connect worker ${flags}`, { cwd });
    await ok('disconnect', { cwd });
    return stderr;
  };
  expect(await says('--stop')).toContain('worker is stopped meanwhile.');
  expect(await says('--no-callers')).not.toContain('is stopped');
});
