import { expect, onTestFinished } from 'vitest';
import {
  container,
  holdings,
  LAB,
  labScript,
  nodeImage,
  ownEngineTest,
  refused,
  serve,
  sessions,
  start,
} from '../support/engine';
import { expose, fileProject } from '../support/files';
import { watchKeeper } from '../support/keeper';
import { docker, ok, portside, portsideInBackground, words } from '../support/run';
import { freePort, greeting, hostServer, httpGet } from '../support/traffic';

const hello = [serve.greeting('hello')];
const NAME = 'portside-controller';

async function removeController() {
  await portside('controller --stop');
  for (const tag of words((await docker(`images -q ${NAME}:0.*`)).replaceAll('\n', ' ')))
    await docker(`rmi ${tag}`);
}

ownEngineTest(
  '--detach serves labels and a file through an engine restart, until --stop',
  async () => {
    const keeper = watchKeeper();
    const [labelled, declared, monitor, set] = [
      await freePort(),
      await freePort(),
      await freePort(),
      fileProject(),
    ];
    const app = await container(`--restart always -l portside.expose=${labelled}:80`, hello);
    const before = await holdings();
    onTestFinished(removeController);
    await start(`expose ${app} :80`);
    expect((await portside('status')).stderr).toContain(`the labels of ${app} are not read`);

    await refused('controller --detach', /cannot pull node[^]*--detach --from-host/);
    await refused('controller --detach --resync 0', /--resync takes/);
    set.write({ a: expose(app, '${PORT}:80') });
    await refused('controller --detach', /variables of this shell/, {
      ...set,
      env: { PORT: '8080' },
    });
    set.write({ a: expose(app, `${declared}:80`) });
    const line = `controller --detach --from-host --listen ${monitor}`;
    expect((await portside(line, set)).stderr).toMatch(
      /mounts the engine's socket[^]*It follows .*portside.yaml/,
    );
    expect(await ok(line, set)).toContain('runs already');
    const answers = () => Promise.all([greeting(labelled), greeting(declared)]);
    await expect.poll(answers).toEqual(['hello', 'hello']);
    await expect.poll(keeper.pids).toEqual([]);
    expect((await portside('status')).stderr).toBe(
      `Kept by the controller in the container ${NAME}.\n`,
    );

    // A replacement that fails leaves the one before it.
    await refused(
      `controller --detach --listen ${(await hostServer('mine')).port}`,
      /in use|allocated/,
      set,
    );
    await labScript('engine.sh', ['restart', LAB]);
    await expect.poll(answers, { timeout: 60_000 }).toEqual(['hello', 'hello']);
    await expect.poll(() => httpGet(monitor, '/healthz').then(({ status }) => status)).toBe(200);

    // It cannot see a command of this machine die, so a keeper watches for that.
    const attached = portsideInBackground('listen :9000 --attach --name attached');
    await expect.poll(() => attached.output().stderr).toContain('Press Ctrl-C');
    attached.child.kill('SIGKILL');
    await expect
      .poll(async () => (await sessions()).map(({ name }) => name))
      .not.toContain('attached');
    await expect.poll(keeper.pids).toEqual([]);

    expect((await portside('controller --stop')).stderr).toContain('Started the keeper');
    expect(await answers()).toEqual(['hello', 'hello']);
    await ok('stop --all');
    await ok('down', set);
    await docker(`rm -f ${app}`);
    await ok('prune');
    await expect.poll(holdings).toEqual(before.filter((item) => !item.startsWith(app)));
  },
  240_000,
);

ownEngineTest(
  "--detach builds on Node's image, and leaves another's container of its name alone",
  async () => {
    await docker(`tag ${await nodeImage()} node:22-alpine`);
    onTestFinished(async () => void (await removeController(), await docker('rmi node:22-alpine')));
    await container('', [], NAME);
    await refused('controller --detach', /is not one that `--detach` made/);
    expect((await portside('controller --stop')).stderr).toContain('no detached controller');
    await docker(`rm -f ${NAME}`);

    const port = await freePort();
    expect((await portside('controller --detach --label-kinds expose')).stderr).toContain(
      'Building the controller image',
    );
    const app = await container(`-l portside.expose=${port}:80`, hello);
    await expect.poll(() => greeting(port)).toBe('hello');
    await docker(`rm -f ${app}`);
    await expect.poll(() => sessions()).toEqual([]);
  },
);

ownEngineTest(
  'a detached controller shows its failures, and says which file it drops',
  async () => {
    const [first, second] = [fileProject(), fileProject()];
    const app = await container('-l portside.expos=80', hello);
    onTestFinished(removeController);
    first.write({ a: expose(app, `${(await hostServer('mine')).port}:80`) });
    second.write({});
    await ok('controller --detach --from-host', first);
    await expect
      .poll(() => ok('status'))
      .toMatch(/a: the controller cannot start it.*unknown label/s);
    expect(await portside('doctor')).toMatchObject({
      status: 1,
      stdout: expect.stringContaining('is in use'),
    });
    expect((await portside('controller --detach', second)).stderr).toContain(
      `It no longer follows ${first.cwd}/portside.yaml`,
    );
    expect(await ok('status')).not.toContain('cannot start');
  },
);
