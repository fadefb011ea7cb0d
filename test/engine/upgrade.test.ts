import { once } from 'node:events';
import {
  existsSync,
  mkdirSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  rmSync,
  symlinkSync,
} from 'node:fs';
import { createServer } from 'node:http';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { parseEnv } from 'node:util';
import { afterAll, expect, onTestFinished, test } from 'vitest';
import { composeProject, service } from '../support/compose';
import {
  container,
  fetchFrom,
  holdings,
  idsOf,
  inVolume,
  isRunning,
  kindsAndStates,
  network,
  ownEngineTest,
  serve,
  sessions,
  sidecars,
  start,
  tidyTest,
  volume,
} from '../support/engine';
import { expose, fileProject } from '../support/files';
import { httpClient } from '../support/http';
import { watchKeeper, withoutKeeper } from '../support/keeper';
import { docker, folderWith, must, ok, portside, ROOT, words, type Options } from '../support/run';
import { exchange, freePort, greeting, heldConnection, hostServer } from '../support/traffic';

const BEFORE_FILTERS = ['d8da772', '3161bfe'];
const RELEASES = [...BEFORE_FILTERS, '7827622'];

const builds = new Map<string, string>();
afterAll(() => builds.forEach((folder) => rmSync(folder, { recursive: true })));

/** The folder of a release's build. The dev dependencies http-parser-js and p-limit-7 are there only for these builds. */
async function build(commit: string) {
  if (builds.has(commit)) return builds.get(commit)!;
  const cwd = mkdtempSync(join(tmpdir(), 'portside-release-'));
  builds.set(commit, cwd);
  await must('sh', ['-c', `git -C "$0" archive ${commit} | tar -x`, ROOT], { cwd });
  symlinkSync(join(ROOT, 'node_modules'), join(cwd, 'node_modules'));
  if (commit === 'd8da772') {
    // It used a later p-limit, which is ESM only.
    mkdirSync(join(cwd, 'src/node_modules'));
    symlinkSync(join(ROOT, 'node_modules/p-limit-7'), join(cwd, 'src/node_modules/p-limit'));
  }
  await must(process.execPath, ['--import', 'tsx', 'scripts/build.ts'], { cwd });
  return cwd;
}

async function commandOf(commit: string) {
  const cli = join(await build(commit), 'dist/portside.cjs');
  return (line: string, options?: Options) =>
    must(process.execPath, ['--', cli, ...words(line)], options);
}

test.for(RELEASES)('what %s made keeps working, and keeps its connections', async (commit) => {
  // It is `up` that must repair the session.
  withoutKeeper();
  const old = await commandOf(commit);
  const net = await network();
  const [direct, hop, auto, other] = [
    await freePort(),
    await freePort(),
    await freePort(),
    await freePort(),
  ];
  const web = await container(`--network ${net}`, [serve.echo(auto), serve.udpEcho(auto)]);
  const db = await container('', [serve.echo(7), serve.greeting('db')]);
  const [api, worker] = [await container(`--network ${net}`), await container(`--network ${net}`)];
  const host = await hostServer('host');
  const set = fileProject();
  const declared = {
    direct: expose(web, `${direct}:${auto}`),
    hop: expose(db, `${hop}:7`),
    auto: expose(web, 'auto'),
    alias: { kind: 'alias', target: api, ports: `80:${host.port}` },
    waiting: expose('not-there-yet', ':80'),
  };
  set.write(declared);
  await old('up', set);
  const redirect = `redirect ${worker} 80:${host.port}`;
  const { id } = JSON.parse(await old(`${redirect} --json`));
  const held = await Promise.all([direct, hop, auto].map((port) => heldConnection(port)));
  const all = () => docker('ps -aq --filter label=portside.managed.id');
  const made = await all();

  expect(Object.values((await set.actions('up')).steps)).toEqual(Array(5).fill('keep'));
  expect((await start(redirect)).id).toBe(id);
  expect(await all()).toBe(made);
  set.write({ other: expose(db, `${other}:80`) }, 'staging.yaml');
  expect((await set.actions('up -f staging.yaml')).steps).toEqual({ other: 'start' });
  expect(await Promise.all(held.map((echoes) => echoes('still open')))).toEqual([true, true, true]);
  expect([await fetchFrom(web, `${api}:80`), await fetchFrom(web, `${worker}:80`)]).toEqual([
    'host',
    'host',
  ]);

  // A mend brings this release's scripts to all of the session.
  const [{ id: hopId }] = (await sessions(`${set.name}/hop`)) as [{ id: string }];
  const before = await sidecars(hopId);
  await docker(`restart ${db}`);
  set.write({ ...declared, direct: undefined });
  expect((await set.actions('up')).steps).toMatchObject({ hop: 'mend', direct: 'remove' });
  expect((await sidecars(hopId)).filter((each) => before.includes(each))).toEqual([]);
  expect(await (await heldConnection(hop))('mended')).toBe(true);
  await ok('down', set);
  expect([await docker(`inspect -f {{.State.Running}} ${api}`), await greeting(hop)]).toEqual([
    'true',
    '',
  ]);

  const [source, restored] = [volume(), volume()];
  await inVolume(source, 'echo kept >file');
  await old(`volume backup ${source} -o a.tgz`, set);
  await ok(`volume restore a.tgz ${restored}`, set);
  expect(await inVolume(restored, 'cat file')).toBe('kept');
});

for (const commit of ['3161bfe', '7827622']) {
  tidyTest(
    `a connection of ${commit} keeps its addresses, its file and its secrets, and its keeper gives way`,
    async () => {
      const old = await commandOf(commit);
      const keeper = watchKeeper();
      const port = await freePort();
      const shop = await composeProject({
        services: {
          api: service([serve.greeting('container', port)], {
            environment: { DB_HOST: 'db', DB_PORT: '7007', KEY_FILE: '/etc/key' },
            configs: [{ source: 'key', target: '/etc/key' }],
          }),
          db: service([serve.echo(7007)]),
        },
        configs: { key: { content: 'sesame' } },
      });
      const [cwd, before] = [shop.folder, await holdings()];
      const connect = 'connect api --env-file api.env';
      const readFile = () =>
        parseEnv(readFileSync(join(cwd, 'api.env'), 'utf8')) as Record<string, string>;
      await old(connect, { cwd });
      const [written, oldKeepers] = [readFile(), await keeper.pids()];
      const echoes = await heldConnection(7007, written.DB_HOST);

      await ok(connect, { cwd });
      await ok('prune');
      expect(readFile()).toEqual(written);
      expect(readFileSync(written.KEY_FILE!, 'utf8')).toBe('sesame');
      expect(await echoes('still open')).toBe(true);
      await expect
        .poll(keeper.pids)
        .toSatisfy((pids: number[]) => pids.length === 1 && pids[0] !== oldKeepers[0]);

      await shop.compose('restart -t 0 api');
      await hostServer('host', { port });
      await expect.poll(() => fetchFrom(shop.replica('db'), `api:${port}`)).toBe('host');
      await ok('disconnect', { cwd });
      expect(existsSync(written.KEY_FILE!)).toBe(false);
      await expect.poll(holdings).toEqual(before);

      await expect.poll(keeper.pids).toEqual([]);
      await old(`${connect} --no-keeper`, { cwd });
      await docker(
        'rm -f',
        ...(await docker('ps -aq --filter label=portside.managed.id')).split('\n'),
      );
      await ok('prune');
      expect(existsSync(written.KEY_FILE!)).toBe(false);
    },
  );
}

tidyTest(
  "a filter of 7827622 shares a splitter with a new one, whichever release's that is",
  async () => {
    // The command must start the new splitter.
    withoutKeeper();
    const [old, port] = [await commandOf('7827622'), await freePort()];
    const app = await container(`-p 127.0.0.1:${port}:80`, [serve.page('container')]);
    const before = await holdings();
    const filterFor = async (name: string) => {
      const server = createServer((_, response) => response.end(name));
      const to = await freePort();
      await once(server.listen(to, '127.0.0.1'), 'listening');
      onTestFinished(() => void server.close().closeAllConnections());
      return `redirect ${app} 80:${to} --path /${name} --name ${app}-${name}`;
    };
    const [older, newer] = [await filterFor('old'), await filterFor('new')];
    const answers = () =>
      Promise.all(['/old', '/new', '/'].map((path) => httpClient(port)(path).catch(String)));
    const splitters = () => idsOf({ label: ['portside.managed.type=splitter'] });
    const { id } = JSON.parse(await old(`${older} --json`));
    const [made, [oldSplitter], keptAlive] = [
      await sidecars(id),
      await splitters(),
      httpClient(port),
    ];
    expect(await keptAlive('/old')).toBe('old');

    await start(newer);
    expect((await start(older)).id).toBe(id);
    expect([await keptAlive('/old'), await keptAlive('/new')]).toEqual(['old', 'new']);
    expect(keptAlive.connections()).toBe(1);
    expect(await answers()).toEqual(['old', 'new', 'container\n']);
    await expect.poll(splitters).toEqual([oldSplitter]);

    await docker(`kill ${oldSplitter}`);
    await expect.poll(splitters).toEqual([]);
    await ok(newer);
    await expect.poll(answers).toEqual(['old', 'new', 'container\n']);
    expect(await sidecars(id)).toEqual(made);
    expect(await kindsAndStates()).toEqual(['redirect ready', 'redirect ready']);
    await ok('stop --all');
    await expect.poll(holdings).toEqual(before);
  },
);

tidyTest(
  "a tunnel of 7827622 works with its own carrier, and then with this release's",
  async () => {
    // The keeper would start the killed carrier again.
    withoutKeeper();
    const [old, port] = [await commandOf('7827622'), await freePort()];
    const shop = await composeProject({
      services: {
        api: service([serve.greeting('container', port)], { environment: { DB_HOST: 'db' } }),
        db: service([serve.echo(7007)]),
      },
    });
    const options = { cwd: shop.folder, env: { XDG_STATE_HOME: folderWith() } };
    const before = await holdings();
    const connect = 'connect api --route tunnel --env-file api.env';
    const dbHost = () => parseEnv(readFileSync(join(shop.folder, 'api.env'), 'utf8')).DB_HOST;
    const call = () => fetchFrom(shop.replica('db'), `api:${port}`);
    const carrier = () => {
      const home = options.env.XDG_STATE_HOME;
      const paths = readdirSync(home, { recursive: true, encoding: 'utf8' });
      const record = paths.find((path) => path.endsWith('carrier.json'))!;
      return JSON.parse(readFileSync(join(home, record), 'utf8')).pid;
    };
    await old(connect, options);
    onTestFinished(async () => void (await portside('disconnect', options)));
    await hostServer('host', { port });
    const [host, oldCarrier] = [dbHost(), carrier()];
    const echoes = await heldConnection(7007, host);

    await ok('prune', options);
    await ok(connect, options);
    expect((await sessions('', options)).map(({ state }) => state)).toEqual(['ready', 'ready']);
    expect([dbHost(), carrier(), await call()]).toEqual([host, oldCarrier, 'host']);
    expect(await echoes('still open')).toBe(true);

    const running = () => idsOf({ label: ['portside.managed.id'] });
    const oldSidecars = await running();
    process.kill(oldCarrier, 'SIGKILL');
    await expect.poll(call).toBe('container');
    await ok(connect, options);
    expect(await running()).toEqual(oldSidecars);
    expect([dbHost(), await call()]).toEqual([host, 'host']);
    expect(await (await heldConnection(7007, host))('carried')).toBe(true);

    await ok('disconnect', options);
    expect([await call(), await greeting(7007, host)]).toEqual(['container', '']);
    await expect.poll(holdings).toEqual(before);
  },
);

for (const commit of BEFORE_FILTERS) {
  tidyTest(`${commit} leaves a filter alone, since it would take every request`, async () => {
    const [old, port] = [await commandOf(commit), await freePort()];
    const app = await container(`-p 127.0.0.1:${port}:80`, [serve.echo(80)]);
    const mine = await hostServer('HTTP/1.0 200 OK\r\n\r\nmine');
    await start(`redirect ${app} 80:${mine.port} --path /mine`);
    const ours = () => docker('ps -q --filter label=portside.managed.owner');
    const before = await ours();

    expect(JSON.parse(await old('status --json'))).toEqual([]);
    await old('prune');
    await old('stop --all');
    expect(await ours()).toBe(before);
    expect(String(await exchange(port, 'GET /mine HTTP/1.0\r\n\r\n'))).toMatch(/\nmine\n$/);
  });
}

test("a program for the library of 3161bfe compiles and runs against this release's", async () => {
  const program = `
    import { Portside, PortsideError, type RunningSession } from 'portside';
    const portside = new Portside();
    const session: RunningSession = await portside.expose(process.argv[2]!, ':80');
    const [listed] = await portside.status(session.name);
    await session.stop();
    const code = await portside.stop(session.name).catch((error: unknown) => (error as PortsideError).code);
    console.log(JSON.stringify([Object.keys(session), Object.keys(session.ports[0]), listed?.state, code]));`;
  const app = await container('', [serve.greeting('app')]);
  const runAgainst = async (release: string) => {
    const cwd = folderWith({ 'program.mts': program, 'node_modules/.keep': '' });
    symlinkSync(release, join(cwd, 'node_modules/portside'));
    const flags = `--strict --skipLibCheck --module nodenext --types node --typeRoots ${ROOT}/node_modules/@types`;
    await must(join(ROOT, 'node_modules/.bin/tsc'), words(`${flags} program.mts`), { cwd });
    return must(process.execPath, ['program.mjs', app], { cwd });
  };
  const then = await runAgainst(await build('3161bfe'));
  expect(then).toMatch(/"ready","NOT_FOUND"]$/);
  const [fields, ...rest] = JSON.parse(then);
  // A later release may add fields.
  expect(JSON.parse(await runAgainst(ROOT))).toEqual([expect.arrayContaining(fields), ...rest]);
});

ownEngineTest(
  'a detached controller of 3161bfe is called outdated, and the keeper repairs a filter beside it',
  async () => {
    const old = await commandOf('3161bfe');
    const app = await container('', [serve.greeting('hello')]);
    await old('controller --detach --from-host', { cwd: folderWith() });
    onTestFinished(async () => {
      await portside('controller --stop');
      await docker(
        `rmi ${(await docker('images -q portside-controller:0.*')).replaceAll('\n', ' ')}`,
      );
    });
    const { id } = await start(`redirect ${app} 80:3000 --path /mine`);
    expect((await portside('status')).stderr).toMatch(
      /portside-controller is outdated.*Kept by the keeper/s,
    );
    expect((await portside('doctor')).stdout).toMatch(/warning +controller .*is outdated/);
    const before = await sidecars(id, `in-${app}`);
    await docker(`restart -t 0 ${app}`);
    await expect.poll(() => sidecars(id, `in-${app}`)).not.toContain(before[0]);
    await expect.poll(kindsAndStates).toEqual(['redirect ready']);
  },
);

tidyTest('7827622 leaves an alias with no port alone, and its own still has port 9', async () => {
  const old = await commandOf('7827622');
  const shop = await composeProject({ services: { worker: service([]) } });
  const here = { cwd: shop.folder };
  const portsOfWorker = async () => (await sessions()).find(({ name }) => name === 'worker')?.ports;

  await old('connect worker --stop', here);
  expect(await portsOfWorker()).toMatchObject([{ listen: 9 }]);
  await ok('connect worker --stop', here);
  expect(await portsOfWorker()).toEqual([]);
  await old('prune');
  await old('stop --all');
  expect([await portsOfWorker(), await isRunning(shop.replica('worker'))]).toEqual([[], false]);
  await ok('disconnect', here);
  expect(await isRunning(shop.replica('worker'))).toBe(true);
});

tidyTest('a new exposed port follows a redirect of 7827622', async () => {
  const old = await commandOf('7827622');
  const shop = await composeProject({ services: { api: service([serve.greeting('container')]) } });
  await old(`redirect ${shop.target('api')} 80:${(await hostServer('host')).port}`);
  expect(await greeting((await start(`expose ${shop.target('api')} :80`)).port)).toBe('host');
});
