import { readdirSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { composeProject, service } from '../support/compose';
import {
  APP,
  container,
  fetchFrom,
  holdings,
  image,
  inspect,
  isRunning,
  network,
  refused,
  removedWithTest,
  serve,
  sessions,
  start,
  stateOf,
  tidyTest,
  uniqueName,
} from '../support/engine';
import { withoutKeeper } from '../support/keeper';
import { docker, folderWith, must, ok, portside, portsideInBackground } from '../support/run';
import { freePort, greeting, hostServer, hostUdpServer } from '../support/traffic';

test('stops the running replicas, starts exactly those again, and notices Compose bringing them back', async () => {
  // The test looks at the session while it is broken.
  withoutKeeper();
  const project = await composeProject({
    services: {
      api: service([serve.greeting('container')], { deploy: { replicas: 3 } }),
      web: service([]),
    },
  });
  const running = () =>
    Promise.all([1, 2, 3].map((number) => isRunning(project.replica('api', number))));
  await docker(`stop ${project.replica('api', 2)}`);
  const line = `alias ${project.target('api')} 80:${(await hostServer('host')).port}`;
  await start(line);
  expect(await running()).toEqual([false, false, false]);
  expect(await fetchFrom(project.replica('web'), `${project.replica('api', 3)}:80`)).toBe('host');
  await ok('stop api-alias');
  expect(await running()).toEqual([true, false, true]);

  const { id } = await start(line);
  await project.compose('up -d');
  expect(await sessions(id)).toMatchObject([
    { state: 'broken', reason: expect.stringContaining('running again beside the alias') },
  ]);
  await start(line);
  expect(await running()).toEqual([false, false, false]);
  expect(await stateOf(id)).toBe('ready');
});

test('works for a service that is stopped or not created, and for a new name', async () => {
  const project = await composeProject(
    { services: { api: service([]), later: service([]), web: service([]) } },
    'api web',
  );
  await project.compose('stop api');
  const { port } = await hostServer('host');
  await hostUdpServer('udp host', port);
  const stopped = await start(`alias ${project.target('api')} 80:${port}`);
  await start(`alias ${project.target('later')} 80:${port}`);
  await start(`alias brand.new 80:${port}/tcp+udp --network ${project.name}_default`);
  for (const name of ['api', 'later', 'brand.new'])
    expect(await fetchFrom(project.replica('web'), `${name}:80`)).toBe('host');
  expect(await fetchFrom(project.replica('web'), 'brand.new:80', 'UDP')).toBe('udp host');
  expect(await fetchFrom(project.replica('web'), `brand.new:${port}`)).toBe('');
  await ok(`stop ${stopped.id}`);
  expect(await isRunning(project.replica('api'))).toBe(false);
});

test("takes the service's ports, leaves its host port to the process, and follows that from 127.0.0.1 to ::1", async () => {
  const [net, port] = [await network(), await freePort()];
  const api = await container(`--network ${net} -p ${port}:${port}`, [
    serve.greeting('container', port),
  ]);
  const client = await container(`--network ${net}`);
  const { id, ports, stderr } = await start(`alias ${api}`);
  expect(ports).toMatchObject([{ listen: port, to: port }]);
  expect(stderr).toContain(`Host port ${port} is left free`);
  expect((await start(`alias ${api}`)).id).toBe(id);
  expect(await fetchFrom(client, `${api}:${port}`)).toBe('');
  expect(await ok(`logs ${id}`)).toContain(`nothing listens on tcp port ${port}`);
  for (const host of ['127.0.0.1', '::1']) {
    const server = await hostServer(host, { port, host });
    expect(await fetchFrom(client, `${api}:${port}`)).toBe(host);
    expect(await greeting(port, host)).toBe(host);
    server.close();
  }
});

test('refuses what it cannot undo or serve, and the service keeps running', async () => {
  const net = await network();
  const [throwaway, onBridge, api] = [
    await container(`--rm --network ${net}`),
    await container(''),
    await container(`--network ${net}`),
  ];
  const [before, { State }] = [await holdings(), await inspect(api)];
  await refused(`alias ${throwaway} 80`, /would destroy it.*\n.*portside redirect/);
  await refused(`alias ${onBridge} 80`, /default bridge has no DNS/);
  await refused('alias fresh 80 --network bridge', /has no DNS/);
  await refused(`alias ${api} 80:81 --to container/${api}`, /would loop/);
  await refused(`alias fresh 80 --network ${net} --to fresh`, /would loop/);
  expect(await holdings()).toEqual(before);
  expect((await inspect(api)).State).toEqual(State);

  await refused(
    `alias ${api} 80:3000 --image ${await image(`FROM ${APP}\nRUN rm /usr/bin/socat`)}`,
    /Stopped[^]*Started[^]*has no socat/,
  );
  expect(await holdings()).toEqual(before);
});

test.for(['SIGINT', 'SIGTERM', 'SIGHUP'] as const)(
  '--attach shows the log and undoes it all on %s',
  async (signal) => {
    const api = await container(`--network ${await network()}`);
    const before = await holdings();
    const running = portsideInBackground(`alias ${api} 80:3000 --attach`);
    await expect.poll(() => running.output().stdout).toContain('front: ready');
    expect(await isRunning(api)).toBe(false);
    running.child.kill(signal);
    expect((await running.done).status).toBe(0);
    expect(await holdings()).toEqual(before);
  },
);

tidyTest('after a kill at any step, stop or prune puts the service back', async () => {
  withoutKeeper();
  const api = uniqueName('api');
  // It takes a second to stop, so that some kills land while the engine is stopping it.
  await container(
    `--network ${await network()} --stop-timeout 1 -p ${await freePort()}:80`,
    ["trap '' TERM;"],
    api,
  );
  const before = await holdings();
  const step = (format: string) =>
    docker(`ps -a --filter label=portside.managed.name=${api} --format ${format}`);
  const moments = [
    async () => (await docker('volume ls -q')).includes('portside-lock'),
    async () => (await step('{{.State}}')).split('\n').length === 2,
    async () => (await step('{{.State}}')) !== '' && (await sleep(500, true)),
    async () => !(await isRunning(api)),
    async () => (await step('{{.State}}')).includes('running'),
  ];
  for (const [index, isReached] of moments.entries()) {
    const running = portsideInBackground(`alias ${api} 80:3000 --name ${api} --attach`);
    await expect.poll(isReached, { interval: 5 }).toBe(true);
    running.child.kill('SIGKILL');
    await running.done;
    if (index % 2 === 0) await portside(`stop ${api}`);
    await ok('prune');
    // A session that was complete is no litter to prune.
    if ((await sessions())[0]?.state === 'ready') await ok(`stop ${api}`);
    await sleep(index === 1 || index === 2 ? 1200 : 0);
    expect(await holdings(), `moment ${index}`).toEqual(before);
  }
});

test('env gives a dotenv file that Compose and a shell read back exactly', async () => {
  const values = {
    PLAIN: 'a-b',
    EMPTY: '',
    SPACED: ' a b # c ',
    QUOTES: `it's "so" $HOME \\n`,
    LINES: 'one\ntwo',
    DOLLAR: '${X}$$',
    SLASH: 'c:\\',
    TICKS: "it's `touch ran` $(touch ran)",
  };
  const source = removedWithTest(uniqueName('env'));
  await docker([
    'create',
    '--name',
    source,
    ...Object.entries(values).flatMap(([key, value]) => ['-e', `${key}=${value}`]),
    APP,
    'true',
  ]);
  const dotenv = await ok(`env ${source}`);
  expect(dotenv).not.toContain('PATH=');
  const project = await composeProject({
    services: { reader: service([], { env_file: `${folderWith({ 'a.env': dotenv })}/a.env` }) },
  });
  expect(JSON.parse(await ok(`env ${project.target('reader')} --json`))).toEqual({
    ...values,
    PORTSIDE_BACKTICK: '`',
  });
  const cwd = folderWith({ 'a.env': dotenv });
  const sourced = `set -a; . ./a.env; "${process.execPath}" -p 'JSON.stringify(process.env)'`;
  expect(JSON.parse(await must('sh', ['-c', sourced], { cwd }))).toMatchObject(values);
  expect(readdirSync(cwd)).toEqual(['a.env']);
});
