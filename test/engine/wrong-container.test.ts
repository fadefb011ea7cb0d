import { expect, onTestFinished, test } from 'vitest';
import { composeProject, service } from '../support/compose';
import { startController } from '../support/controller';
import {
  APP,
  asScript,
  container,
  fetchFrom,
  isRunning,
  network,
  refused,
  serve,
  sessions,
  start,
  stateOf,
  tidyTest,
  uniqueName,
} from '../support/engine';
import { expose, fileProject } from '../support/files';
import { withoutKeeper } from '../support/keeper';
import { docker, ok, run } from '../support/run';
import { freePort, greeting, hostServer } from '../support/traffic';

const answers = async (port: number) => [
  ...new Set(await Promise.all(Array.from({ length: 24 }, () => greeting(port)))),
];

test.for(['--network-alias', '--hostname'])(
  'a container that has the name by %s gets no connection',
  async (flag) => {
    // The test looks at the session while it is broken.
    withoutKeeper();
    const net = await network();
    const web = await container(`--network ${net}`, [serve.greeting('web')]);
    const line = `expose container/${web} :80`;
    const early = await start(line);
    await container(`--network ${net} ${flag} ${web}`, [serve.greeting('stranger')]);
    expect(await sessions(early.id)).toMatchObject([
      { state: 'broken', reason: expect.stringContaining(`answers to ${web} too`) },
    ]);
    await start(line);
    const late = await start(`${line} --name ${web}`);
    expect([await answers(early.port), await answers(late.port)]).toEqual([['web'], ['web']]);
    expect(await stateOf(early.id)).toBe('ready');
  },
);

test('an alias takes no name that a container answers to already', async () => {
  const net = await network();
  const other = await container(`--network ${net} --network-alias cache`);
  await refused(
    `alias cache 80 --network ${net}`,
    new RegExp(`${other} answers to the name cache`),
  );
});

test('a hop does not stay with a container that has lost the name', async () => {
  // The test looks at the session while it is broken.
  withoutKeeper();
  const web = await container('', [serve.greeting('old')]);
  const { id, port } = await start(`expose ${web} :80`);
  await docker(`rename ${web} ${web}-old`);
  onTestFinished(async () => void (await run('docker', ['rm', '-f', `${web}-old`])));
  await container('', [serve.greeting('new')], web);
  expect(await stateOf(id)).toBe('broken');
  await start(`expose ${web} :80`);
  expect(await greeting(port)).toBe('new');
});

test('a container made from a commit of a service is no replica, but a service made from it is', async () => {
  const project = await composeProject({ services: { api: service([]) } });
  const [snapshot, copy] = [uniqueName('snapshot'), uniqueName('copy')];
  await docker(`commit ${project.replica('api')} ${snapshot}`);
  onTestFinished(
    async () => void (await run('sh', ['-c', `docker rm -f ${copy}; docker rmi -f ${snapshot}`])),
  );
  await docker(`run -d --name ${copy} --network ${project.name}_default ${snapshot}`);
  const next = await composeProject({ services: { api: service([], { image: snapshot }) } });
  await start(`alias ${project.target('api')} 80:3000`);
  await start(`alias ${next.target('api')} 80:3000`);
  expect(
    await Promise.all([copy, project.replica('api'), next.replica('api')].map(isRunning)),
  ).toEqual([true, false, false]);
});

tidyTest('odd labels on one container stop neither status nor the controller', async () => {
  const [odd, junk, port] = [uniqueName('odd'), uniqueName('portside-junk'), await freePort()];
  onTestFinished(async () => void (await run('docker', ['rm', '-f', odd, junk])));
  const compose = { project: 'my project', service: 'oddity', oneoff: 'False' };
  const managed = {
    format: 1,
    type: 'sidecar',
    owner: junk,
    session: '{"spec":{"ports":["x"]}}',
    links: '[null]',
  };
  const flags = (prefix: string, labels: object) =>
    Object.entries(labels).map(([key, value]) => `--label=${prefix}.${key}=${value}`);
  await docker([
    'run',
    '-d',
    '--name',
    odd,
    ...flags('com.docker.compose', compose),
    APP,
    'sh',
    '-c',
    asScript([serve.greeting('odd')]),
  ]);
  await docker(['create', '--name', junk, ...flags('portside.managed', managed), APP, 'true']);
  const set = fileProject();
  set.write({ a: expose('oddity', ':80'), b: expose(odd, `${port}:80`) });
  await startController('', set.cwd);
  await expect.poll(() => greeting(port)).toBe('odd');
  await expect
    .poll(async () => (await sessions()).map(({ state }) => state))
    .toEqual(['waiting', 'ready']);
});

test("a file's target is its own project's service, even while that is down", async () => {
  const api = uniqueName('api');
  const project = await composeProject({ services: { [api]: service([]), web: service([]) } });
  await container(`--network ${await network()}`, [], api);
  const set = fileProject(project.folder);
  set.write({ a: { kind: 'alias', target: api, ports: `80:${(await hostServer('host')).port}` } });
  for (const isCreated of [true, false]) {
    if (!isCreated) await project.compose(`rm -sf ${api}`);
    await ok('up', set);
    expect(await isRunning(api)).toBe(true);
    expect(await fetchFrom(project.replica('web'), `${api}:80`)).toBe('host');
    await ok('down', set);
  }
  await project.compose('up -d');
  await docker(`rm -f ${api}`);
  await refused(
    `forward :80 --to container/${api}`,
    new RegExp(`Did you mean "${project.target(api)}"`),
  );
  await refused(
    `expose service/nowhere/${api} :80`,
    new RegExp(`Did you mean "${project.target(api)}"`),
  );
});

test('a loopback address means that address', async () => {
  const { port } = await hostServer('one');
  await hostServer('two', { port, host: '127.0.0.2' });
  await hostServer('six', { port, host: '::1' });
  for (const [to, answer] of Object.entries({
    '127.0.0.1': 'one',
    '127.0.0.2': 'two',
    '::1': 'six',
  }))
    expect(await greeting((await start(`forward :${port} --to ${to}`)).port)).toBe(answer);
  const net = await network();
  await start(`alias second 80:${port} --network ${net} --to 127.0.0.2`);
  expect(await fetchFrom(await container(`--network ${net}`), 'second:80')).toBe('two');
  const free = await freePort();
  await refused(`forward 0.0.0.0:${free}:${free} --to 127.0.0.2`, /would loop/);
});

test('an alias with no ports leaves out what listens on loopback', async () => {
  const net = await network();
  const debug = serve.greeting('debugger', 9229, '127.0.0.1');
  const api = await container(`--network ${net} --expose 9229`, [
    serve.greeting('api', 3000),
    debug,
  ]);
  expect((await start(`alias ${api}`)).ports.map(({ to }) => to)).toEqual([3000]);
  const shy = await container(`--network ${net} --expose 9229`, [debug]);
  await refused(`alias ${shy}`, /no port that callers can reach/);
});

tidyTest("the controller's flags limit what labels may use", async () => {
  const [allowed, wide] = [await freePort(), await freePort()];
  const labels = [
    `expose=${allowed}:80`,
    'redirect=81:22',
    'sessions.wide.kind=expose',
    `sessions.wide.ports=0.0.0.0:${wide}:80`,
  ];
  const app = await container(labels.map((label) => `-l portside.${label}`).join(' '), [
    serve.greeting('app'),
  ]);
  await refused('controller --label-kinds alias', /--label-kinds cannot take "alias"/);
  const controller = await startController('--label-to 0.0.0.0/0 --label-bind 127.0.0.0/8');
  await expect.poll(() => greeting(allowed)).toBe('app');
  expect((await sessions()).map(({ name }) => name)).toEqual([`${app}-expose`]);
  expect(
    controller
      .log()
      .filter(({ level }) => level === 'warn')
      .map(({ msg }) => msg),
  ).toEqual([
    expect.stringContaining("host is not among the controller's --label-to"),
    expect.stringContaining("0.0.0.0 is not among the controller's --label-bind"),
  ]);
  await docker(`rm -f ${app}`);
  await expect.poll(() => sessions()).toEqual([]);
});
