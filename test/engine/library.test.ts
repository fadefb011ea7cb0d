import { join } from 'node:path';
import { expect, test } from 'vitest';
import {
  APP,
  asScript,
  container,
  fetchFrom,
  holdings,
  network,
  ownEngineTest,
  secondEngine,
  serve,
  sessions,
  start,
  tidyTest,
  uniqueName,
} from '../support/engine';
import { expose, fileProject } from '../support/files';
import { LIBRARY, Portside, PortsideError } from '../support/library';
import { docker, folderWith, ok, ROOT, run } from '../support/run';
import { freePort, greeting, hostServer } from '../support/traffic';

const hello = [serve.greeting('hello')];

async function codeOf(work: Promise<unknown>) {
  const error = await work.then(
    () => undefined,
    (thrown) => thrown,
  );
  expect(error).toBeInstanceOf(PortsideError);
  return error.code;
}

test('exports only what it promises', async () => {
  expect(Object.keys(await import(join(ROOT, 'dist/index.mjs'))).sort()).toEqual([
    'Portside',
    'PortsideError',
  ]);
});

tidyTest('each kind starts, is the JSON of the command line, and is gone afterwards', async () => {
  const net = await network();
  const [app, api, client] = [
    await container('', hello),
    await container(`--network ${net}`),
    await container(`--network ${net}`),
  ];
  const [host, before, library] = [await hostServer('host'), await holdings(), new Portside()];
  {
    await using web = await library.expose(app, [':80'], { name: 'web', capture: true });
    expect(await sessions('web')).toEqual([web]);
    expect(await greeting(web.ports[0].listen)).toBe('hello');
    const sent = async () => {
      const pieces = [];
      for await (const entry of library.logs('web')) if ('hex' in entry) pieces.push(entry.hex);
      return Buffer.from(pieces.join(''), 'hex').toString();
    };
    await expect.poll(sent).toBe('hello\n');

    await using forward = await library.forward(`:${host.port}`, { to: 'host' });
    expect(await greeting(forward.ports[0].listen)).toBe('host');
    await using listener = await library.listen(':9000');
    expect(listener).toMatchObject({ kind: 'listen', ports: [{ to: null }] });
    for (const kind of ['redirect', 'alias'] as const) {
      const session = await library[kind](api, `80:${host.port}`);
      expect(await fetchFrom(client, `${api}:80`)).toBe('host');
      await session.stop();
    }
    await using moved = await library.expose(client, ':80');
    expect(await library.retarget(moved.id, `container/${app}`)).toMatchObject({ target: app });
    expect(await greeting(moved.ports[0].listen)).toBe('hello');
  }
  expect(await holdings()).toEqual(before);
});

tidyTest(
  'disposal leaves a session that was there before, or that another still holds',
  async () => {
    const [app, port] = [await container('', hello), await freePort()];
    const [one, other] = [new Portside(), new Portside()];
    await start(`expose ${app} ${port}:80`);
    await (await one.expose(app, `${port}:80`))[Symbol.asyncDispose]();
    expect(await greeting(port)).toBe('hello');
    await ok('stop --all');

    const [first, second] = [await one.expose(app, ':80'), await one.expose(app, ':80')];
    await using separate = await other.expose(app, ':80');
    expect([second.id === first.id, separate.id === first.id]).toEqual([true, false]);
    await first[Symbol.asyncDispose]();
    await first[Symbol.asyncDispose]();
    expect(await greeting(second.ports[0].listen)).toBe('hello');
    await second[Symbol.asyncDispose]();
    expect([
      await greeting(second.ports[0].listen),
      await greeting(separate.ports[0].listen),
    ]).toEqual(['', 'hello']);
  },
);

test('plans, brings up and takes down a file', async () => {
  const [app, port, set] = [await container('', hello), await freePort(), fileProject()];
  set.write({ a: expose(app, `${port}:80`) });
  const [library, options] = [new Portside(), { file: join(set.cwd, 'portside.yaml') }];
  const planned = await library.plan(options);
  expect(planned).toEqual(JSON.parse(await ok('plan --json', set)));
  expect(await greeting(port)).toBe('');
  expect(await library.up(options)).toMatchObject([
    { action: 'start', session: { state: 'ready' } },
  ]);
  expect(await greeting(port)).toBe('hello');
  expect(await library.down(options)).toMatchObject([{ name: 'a', action: 'remove', error: null }]);
  expect(await greeting(port)).toBe('');
});

test('each failure has its code', async () => {
  const [app, stopped] = [await container('', hello), await container('')];
  await docker(`stop ${stopped}`);
  const [library, { port }] = [new Portside(), await hostServer('mine')];
  const { name } = await start(`expose ${app} :80`);
  const failures: [string, () => Promise<unknown>][] = [
    ['INVALID', () => library.expose(app, '80:99999')],
    ['INVALID', () => library.expose(app, 80, { tlsCrt: 'a' } as object)],
    ['INVALID', () => library.expose(undefined as never)],
    ['INVALID', () => library.stop(undefined as never)],
    ['INVALID', () => library.retarget(name, undefined as never)],
    ['INVALID', () => library.up({ file: join(folderWith(), 'none.yaml') })],
    ['NOT_FOUND', () => library.expose(uniqueName('none'), 80)],
    ['NOT_FOUND', () => library.status('none')],
    ['NOT_RUNNING', () => library.expose(stopped, 80)],
    ['PORT_IN_USE', () => library.expose(app, `${port}:80`)],
    ['CONFLICT', () => library.expose(app, ':81', { name })],
    ['REFUSED', () => library.alias(app, 80)],
    ['ENGINE_UNREACHABLE', () => new Portside({ host: 'unix:///nowhere' }).status()],
    ['IMAGE_UNAVAILABLE', () => library.expose(app, ':82', { image: '127.0.0.1:1/none' })],
    ['ABORTED', () => library.status(undefined, { signal: AbortSignal.abort() })],
  ];
  for (const [code, fail] of failures) expect(await codeOf(fail()), String(fail)).toBe(code);
});

test('an abort half way puts the service back, and a later one leaves the session', async () => {
  const api = await container(`--network ${await network()}`, hello);
  const [before, halfWay, later] = [await holdings(), new AbortController(), new AbortController()];
  const info = (message: string) => message.startsWith('Stopped') && halfWay.abort();
  const library = new Portside({ logger: { info } });
  expect(await codeOf(library.alias(api, '80:3000', { signal: halfWay.signal }))).toBe('ABORTED');
  expect(await holdings()).toEqual(before);

  {
    await using session = await library.expose(api, ':80', { signal: later.signal });
    later.abort();
    expect(await greeting(session.ports[0].listen)).toBe('hello');
  }
  expect(await holdings()).toEqual(before);
});

tidyTest(
  'prints nothing, changes nothing in its process, and lets that exit with a session open',
  async () => {
    const script = `
    const state = () => JSON.stringify([process.env, process.cwd(), process.umask(), process.eventNames().map(String), process.exitCode]);
    const before = state();
    const { Portside } = require(${JSON.stringify(LIBRARY)});
    new Portside().expose(process.argv[1], [':80', ':81'], { tls: true }).then(async () => {
      await new Promise((done) => setTimeout(done, 500));
      require('assert').equal(state(), before);
    });`;
    const { status, stdout, stderr } = await run(process.execPath, [
      '-e',
      script,
      await container('', hello),
    ]);
    expect({ status, stdout, stderr }).toEqual({ status: 0, stdout: '', stderr: '' });
    expect(await sessions()).toMatchObject([{ state: 'ready' }]);
  },
);

ownEngineTest('two instances use two engines', async () => {
  const other = await secondEngine();
  await other.share(APP);
  await container('', [serve.greeting('here')], 'twin');
  await other.docker(`run -d --name twin ${APP} sh -c`, asScript([serve.greeting('there')]));
  const [near, far] = [new Portside(), new Portside({ host: other.host })];
  const [here, there] = await Promise.all([
    near.expose('twin', ':80'),
    far.expose('twin', '0.0.0.0::80'),
  ]);
  expect([
    await greeting(here.ports[0].listen),
    await greeting(there.ports[0].listen, other.address),
  ]).toEqual(['here', 'there']);
  await there.stop();
  expect([await far.status(), await near.status()]).toEqual([[], [here]]);
  await here.stop();
});
