// `--header` and `--path`, with real clients.
import { once } from 'node:events';
import { text } from 'node:stream/consumers';
import { expect } from 'vitest';
import type { SessionInfo } from '../../src/model/api';
import { composeProject } from '../support/compose';
import {
  container,
  fetchFrom,
  holdings,
  idsOf,
  network,
  nft,
  nodeImage,
  ownEngineTest,
  refused,
  secondEngine,
  serve,
  start,
  stateOf,
  tidyTest,
  useSidecar,
} from '../support/engine';
import {
  grpcClient,
  hostHttpService,
  HTTP_SERVICE,
  httpClient,
  httpService,
  steadyTraffic,
  webSocket,
} from '../support/http';
import { withoutKeeper } from '../support/keeper';
import { Portside } from '../support/library';
import { apiOverTls } from '../support/remote';
import {
  background,
  docker,
  folderWith,
  must,
  ok,
  portside,
  portsideInBackground,
  words,
} from '../support/run';
import { exchange, freePort, greeting, hostServer } from '../support/traffic';

const ONE = { 'X-Dev': 'one' };
const TWO = { 'x-dev': 'two' };

async function shopWithApi() {
  await nodeImage();
  const [http, grpc] = [await freePort(), await freePort()];
  const ports = [`127.0.0.1:${http}:80`, `127.0.0.1:${grpc}:81`];
  const shop = await composeProject({ services: { api: httpService({ ports }) } });
  await expect.poll(() => httpClient(http)('/').catch(String)).toBe('container');
  return { ...shop, http, grpc, api: shop.target('api') };
}

const splitters = () => idsOf({ name: ['portside-splitter'] });

for (const [variant, relay] of [
  ['musl', 'socat'],
  ['glibc', 'haproxy'],
] as const) {
  tidyTest(
    `curl, WebSocket and gRPC clients pass through a filter, on ${variant} with ${relay}`,
    async ({ onTestFinished }) => {
      await useSidecar(variant);
      onTestFinished(() => useSidecar('musl'));
      const [{ api, http, grpc }, mine] = [await shopWithApi(), await hostHttpService('mine')];
      const before = await holdings();
      const line = `redirect ${api} 80:${mine.http} 81:${mine.grpc} --relay ${relay}`;
      const { id } = await start([...words(line), '--header', 'x-DEV: one']);

      const curl = (...args: string[]) => must('curl', ['-sS', ...args, `127.0.0.1:${http}/a`]);
      expect([await curl(), await curl('-H', 'x-dev: one')]).toEqual(['container', 'mine']);
      expect(await curl('-H', 'x-dev: one', '--http1.0')).toBe('mine');
      expect(await curl('-H', 'x-dev: one', '--http2', '-d', 'x'.repeat(100_000))).toBe('mine');

      const ask = httpClient(http);
      const large = { cookie: 'x'.repeat(40_000) };
      const answers = [];
      for (const headers of [
        ONE,
        {},
        { 'x-dev': 'One' },
        { 'x-dev': 'one,two' },
        large,
        { ...large, ...ONE },
      ])
        answers.push(await ask('/', headers));
      expect(answers).toEqual(['mine', 'container', 'container', 'container', 'container', 'mine']);
      expect(ask.connections()).toBe(1);
      const [{ requests, filter }] = JSON.parse(await ok(`status ${id} --json`)) as [SessionInfo];
      expect(requests).toEqual({ toDestination: 5, toContainer: 5 });
      expect(filter).toEqual({ header: ['x-dev: one'], path: [] });
      const { stdout, stderr } = await portside('status');
      expect(stdout).toContain('(requests with x-dev: one)');
      expect(stderr).toMatch(/has taken 5 requests with x-dev: one, and 5 went to the\s+container/);

      // These half-close at once, so that the splitter often reads the FIN together with the request.
      const halfClosed = async (header: string) =>
        String(await exchange(http, `GET / HTTP/1.0\r\nUser-Agent: test\r\n${header}\r\n`))
          .split('\n')
          .at(-1);
      for (let call = 0; call < 100; call++)
        expect([await halfClosed(''), await halfClosed('x-dev: one\r\n')]).toEqual([
          'container',
          'mine',
        ]);

      const chat = grpcClient(grpc);
      for (const [headers, name] of [
        [ONE, 'mine'],
        [{}, 'container'],
      ] as const) {
        expect(await chat(headers)).toBe(`${name} got a, ${name} got b, status 0`);
        const say = await webSocket(http, headers);
        expect(await say('hi')).toBe(`${name} got hi`);
        await say.close();
        const stream = await httpClient(http).open('/stream', headers);
        await once(stream, 'readable');
        expect(String(stream.read())).toBe(`${name} begins\n`);
        await ask('/finish', headers);
        expect(await text(stream)).toBe(`${name} ends\n`);
      }

      // Another caller's WebSocket outlasts the session, and the splitter goes with it.
      const theirs = await webSocket(http);
      await ok(`stop ${id}`);
      expect(await ask('/', ONE)).toBe('container');
      await expect.poll(() => chat(ONE)).toMatch(/^container got a/);
      await expect.poll(async () => (await ask('/'), ask.connections())).toBe(2);
      expect(await theirs('still there?')).toBe('container got still there?');
      await theirs.close();
      await expect.poll(holdings).toEqual(before);
    },
    { tags: variant === 'musl' ? ['docker-20', 'remapped'] : [] },
  );

  tidyTest(
    `a filter passes on odd requests, odd answers and a caller's hang-up, on ${variant}`,
    async ({ onTestFinished }) => {
      await useSidecar(variant);
      onTestFinished(() => useSidecar('musl'));
      const [echo, { api, http, grpc }] = [await freePort(), await shopWithApi()];
      const app = await container(`-p 127.0.0.1:${echo}:80`, [serve.echo(80)]);
      const odd = await hostServer('HTTP/1.0 200 OK\r\nA Name With Spaces: 1\r\n\r\nmine');
      await start(`redirect ${app} 80:${odd.port} --header x-dev:one`);

      const rest = '\r\nHost: app\r\nx-dev: one\r\n';
      for (const notHttp of [
        `OPTIONS rtsp://app/film RTSP/1.0${rest}\r\n`,
        `OPTIONS icap://app/scan ICAP/1.0${rest}\r\n`,
        'GET /a-key-in-redis\r\n',
      ])
        expect(String(await exchange(echo, notHttp))).toBe(notHttp);
      for (const request of [
        `GET /café HTTP/1.1${rest}\r\n`,
        `GET /page#part HTTP/1.1${rest}\r\n`,
        `GET http://elsewhere/ HTTP/1.1${rest}\r\n`,
        `GET / HTTP/1.1${rest}list[0]: a\r\n\r\n`,
        `DELETE / HTTP/1.0${rest}Content-Length: 2\r\n\r\n{}`,
      ])
        expect(String(await exchange(echo, request)), request).toMatch(/200 OK[^]*\nmine\n$/);

      // The service is silent after its first words, so only the end of the connection can tell it.
      await start(`redirect ${api} 80:${odd.port} 81:${odd.port} --header x-dev:one`);
      const grpcHeaders = '-H content-type:application/grpc -H te:trailers --http2-prior-knowledge';
      const openCalls = () => httpClient(http)('/open-calls');
      for (const call of [
        `-H accept:text/event-stream 127.0.0.1:${http}/stream`,
        `${grpcHeaders} -X POST -T . 127.0.0.1:${grpc}/test.Talk/Chat`,
      ]) {
        const caller = background('curl', words(call));
        await expect.poll(openCalls).toBe('1');
        caller.child.kill();
        await expect.poll(openCalls).toBe('0');
      }
    },
  );
}

tidyTest('the oldest match wins, also after a restart, and a filter stays text', async () => {
  // The order of the repairs is part of the test.
  withoutKeeper();
  const { api, http, compose, replica } = await shopWithApi();
  const [first, second] = [await hostHttpService('first'), await hostHttpService('second')];
  const odd = `.* "$(x)" \\ %[src] #'é`;
  await using library = await new Portside().redirect(api, `80:${first.http}`, {
    path: ['/v2/', '/a.b'],
  });
  const cwd = folderWith({
    'portside.yaml': JSON.stringify({
      sessions: {
        both: {
          kind: 'redirect',
          target: api,
          ports: `80:${second.http}`,
          header: ['x-dev: two', `x-odd: ${odd}`],
        },
      },
    }),
  });
  await ok('up', { cwd });
  const both = { ...TWO, 'x-odd': Buffer.from(odd).toString('latin1') };
  const cases = [
    ['/v2', {}, 'first'],
    ['/v2/x?y', both, 'first'],
    ['/v2?y', {}, 'first'],
    ['/a.b/', {}, 'first'],
    ['/v20', {}, 'container'],
    ['/x/v2', {}, 'container'],
    ['/aXb', {}, 'container'],
    ['/', both, 'second'],
    ['/', TWO, 'container'],
    ['/', { ...TWO, 'x-odd': 'anything' }, 'container'],
  ] as const;
  const answers = () =>
    Promise.all(cases.map(([path, headers]) => httpClient(http)(path, headers).catch(String)));
  const wanted = cases.map(([, , answer]) => answer);
  expect(await answers()).toEqual(wanted);
  await refused(`redirect ${api} 80:${first.http}`, /port 80 of .* is taken.*\n.*share the port/);

  // The younger session is mended first, by its command. This process mends the older one.
  await compose('restart -t 0');
  await ok('up', { cwd });
  await expect.poll(answers).toEqual(wanted);

  await expect.poll(async () => (await splitters()).length).toBe(1);
  await docker(['kill', ...(await splitters())]);
  await expect.poll(answers).toEqual(wanted);
  expect(await stateOf(library.id)).toBe('ready');

  await ok('down', { cwd });
  await library.stop();
  await expect
    .poll(() => nft(`container:${replica('api')}`, 'list tables'))
    .not.toContain('portside');
  await expect.poll(splitters).toEqual([]);
});

tidyTest(
  'what is not HTTP goes to the container, and so does everything when a sidecar dies',
  async () => {
    // The test looks at the session while it is broken.
    withoutKeeper();
    const net = await network('--ipv6 --subnet fd00:24::/64');
    const [first, echo] = [await freePort(), await freePort()];
    const app = await container(
      `--network ${net} -p 127.0.0.1:${first}:80 -p 127.0.0.1:${echo}:81`,
      [serve.greeting('I speak first'), serve.echo(81), serve.page('container', 82)],
    );
    const client = await container(`--network ${net}`);
    const mine = await hostServer('HTTP/1.0 200 OK\r\n\r\nmine');
    const line = `redirect ${app} 80:${mine.port} 81:${mine.port} 82:${mine.port} --path /mine`;
    const { id, ports } = await start(line);
    expect(await greeting(first)).toBe('I speak first');
    const tlsHello = Buffer.concat([Buffer.from('160301', 'hex'), Buffer.alloc(1_000_000, 7)]);
    expect((await exchange(echo, tlsHello)).equals(tlsHello)).toBe(true);
    expect(String(await exchange(echo, 'PING\r\n'))).toBe('PING\r\n');
    expect([ports.length, mine.connections()]).toEqual([3, 0]);

    const get = (family: number, path: string) =>
      docker(
        `exec ${client} sh -c`,
        `printf 'GET ${path} HTTP/1.0\\r\\n\\r\\n' | socat -t 5 - TCP${family}:${app}:82 | tail -n 1`,
      );
    for (const family of [4, 6])
      expect([await get(family, '/'), await get(family, '/mine')]).toEqual(['container', 'mine']);
    expect(await fetchFrom(client, `${app}:65400`, 'TCP', 1)).toMatch(/no answer/);

    await docker(['kill', ...(await splitters())]);
    expect([await get(4, '/'), await get(4, '/mine')]).toEqual([
      'container',
      expect.stringContaining('</HTML>'),
    ]);
    await expect.poll(() => ok('status')).toContain('so the container gets every request');
    await start(line);
    await expect.poll(() => get(4, '/mine')).toBe('mine');

    await docker(`kill ${await docker(`ps -q --filter name=portside-${app}.*-in-`)}`);
    expect([await get(4, '/'), await get(4, '/mine')]).toEqual([
      'container',
      expect.stringContaining('</HTML>'),
    ]);
    expect(await stateOf(id)).toBe('broken');
    await expect.poll(splitters).toEqual([]);
  },
);

ownEngineTest(
  'two runs share one service of a remote engine, and steady traffic sees no error while they start and stop',
  async () => {
    const server = await secondEngine();
    await server.share(await nodeImage());
    const api = httpService({ ports: [`${server.address}:8080:80`] });
    const onServer = folderWith({
      'compose.yaml': JSON.stringify({ name: 'shop', services: { api } }),
    });
    await server.docker(`compose --project-directory ${onServer} up -d`);
    const laptop = { cwd: folderWith(), env: await apiOverTls(server) };
    const ask = (headers: object) =>
      httpClient(8080, server.address, false)('/?tell', headers).catch(String);
    await expect.poll(() => ask({})).toBe('container');
    const answers = async () => [await ask(ONE), await ask(TWO)];

    const endTraffic = steadyTraffic(8080, server.address);
    const developer = async (name: string) => {
      const port = String(await freePort());
      const own = [...words(`run -p shop api 80:${port} --header`), `x-dev: ${name}`];
      // The command ends with its input, since nothing else ends it once Portside is killed.
      const line = `node ${HTTP_SERVICE} ${name} ${port} & cat; kill $!`;
      const running = portsideInBackground([...own, '--', 'sh', '-c', line], laptop);
      await expect.poll(() => ask({ 'x-dev': name })).toBe(name);
      return running;
    };
    const [one, two] = await Promise.all([developer('one'), developer('two')]);
    expect(await answers()).toEqual(['one', 'two']);
    expect(one.output().stderr).toMatch(
      /^Requests to api:80 with x-dev: one reach your command on port \d+\. The container keeps the others\.$/m,
    );
    await refused('connect -p shop api', /api is taken by .*\n.*To share it/, server);
    // These callers come after the filters, so they pass through the splitter.
    const endLaterTraffic = steadyTraffic(8080, server.address);

    one.child.kill();
    await one.done;
    expect(await answers()).toEqual(['container', 'two']);
    const again = await developer('one');
    two.child.kill('SIGKILL');
    two.child.stdin.end();
    await expect.poll(answers).toEqual(['one', 'container']);
    again.child.kill();
    await again.done;
    expect(await answers()).toEqual(['container', 'container']);
    await ok('prune', laptop);
    await expect.poll(() => server.docker('ps -aq --filter label=portside.managed.owner')).toBe('');

    for (const end of [endTraffic, endLaterTraffic])
      expect(await end()).toEqual({ container: expect.toSatisfy((count) => count > 100) });
    const told = [one, two, again].map(({ output }) => [...new Set(output().stdout.split('\n'))]);
    expect(told).toEqual([['one'], ['two'], ['one']]);
  },
);
