import { chmodSync, existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test, vi } from 'vitest';
import { connect, disconnect, hosts, run, type RunRequest } from '../../../src/actions/connections';
import { status } from '../../../src/actions/status';
import type { Launch } from '../../../src/connect/command';
import { openConnection } from '../../../src/connect/connection';
import { formatHolder } from '../../../src/docker/holder';
import { thisProcess } from '../../../src/machine/processes';
import type { MemoryContainer } from '../../support/memory-engine';
import { freePort, hostServer } from '../../support/traffic';
import { elapse, world } from '../../support/world';

const COMPOSE_FILE = { 'compose.yaml': 'name: shop\nservices: { api: {}, db: {} }' };

/** The project shop, whose api is as given. */
async function shop(api: Partial<MemoryContainer> = {}) {
  const all = world(COMPOSE_FILE);
  const port = await freePort();
  all.memory.runService('api', { ports: [port], ...api });
  all.memory.runService('db', { ports: [5432] });
  /** Runs `look` in place of the user's command, and gives what it returns. */
  const during = async <T>(look: (launch: Launch) => T, request: Partial<RunRequest> = {}) => {
    let seen: Awaited<T> | undefined;
    await run(
      all.client,
      { service: 'api', line: ['true'], names: false, ...request },
      async (launch) => {
        seen = await look(launch);
        return 0;
      },
    );
    return seen!;
  };
  /** Puts a `docker` on the PATH, whose `compose config` gives this. */
  const setConfig = (config: object) => {
    writeFileSync(join(all.cwd, 'config.json'), JSON.stringify({ name: 'shop', ...config }));
    writeFileSync(join(all.cwd, 'docker'), `#!/bin/sh\n/bin/cat ${all.cwd}/config.json\n`);
    chmodSync(join(all.cwd, 'docker'), 0o755);
  };
  return { ...all, port, during, setConfig };
}

const kindsOf = ({ info }: Launch) => info.sessions.map(({ kind }) => kind);
const addressOf = ({ info }: Launch, name: string) =>
  info.neighbours.find((each) => each.name === name)?.address;

describe('taking the callers', () => {
  test('a running service is redirected, and all is gone when the command ends', async () => {
    const { memory, during } = await shop();
    expect(await during(kindsOf)).toEqual(['redirect', 'forward']);
    expect([memory.sidecars, memory.volumes]).toEqual([[], []]);
    expect(memory.history).not.toContain('stop shop-api-1');
  });

  test('one that publishes the port, or is to stop, gets an alias and comes back', async () => {
    const { memory, during, port } = await shop();
    const api = memory.get('shop-api-1');
    const look = (launch: Launch) => [kindsOf(launch)[0], api.state];
    expect(await during(look, { stop: true })).toEqual(['alias', 'exited']);
    api.published = [{ protocol: 'tcp', address: '0.0.0.0', port, containerPort: port }];
    expect(await during(look)).toEqual(['alias', 'exited']);
    expect(api.state).toBe('running');
  });

  test('a restart of the service gets no alias, and a longer stop does', async () => {
    const { memory, during, sessions } = await shop();
    const kind = async () => (await sessions()).find(({ name }) => name === 'api')?.spec.kind;
    const kinds = await during(async () => {
      await vi.waitUntil(() => memory.isWatched, { interval: 5 });
      memory.stop('shop-api-1');
      await elapse(700);
      const atFirst = await kind();
      await elapse(2000);
      const later = await kind();
      memory.start('shop-api-1');
      await elapse(2000);
      return [atFirst, later, await kind()];
    });
    expect(kinds).toEqual(['redirect', 'alias', 'redirect']);
  });

  test('a service with no port keeps running, and has only its neighbours', async () => {
    const { during, notes } = await shop({ ports: [] });
    expect(await during(kindsOf)).toEqual(['forward']);
    expect(notes.join()).toMatch(/api has no port.*add --stop/);
  });

  test('a service with no port that is to stop gets an alias with no port', async () => {
    const { during, memory, client } = await shop({ ports: [] });
    const look = async () => {
      const [api] = await status(client, 'shop@1/api', {});
      const formats = memory.sidecars.map(({ labels }) => labels['portside.managed.format']);
      return { api, formats, state: memory.get('shop-api-1').state };
    };
    expect(await during(look, { stop: true })).toMatchObject({
      api: { kind: 'alias', state: 'ready', ports: [] },
      formats: ['1+portless', '1', '1'],
      state: 'exited',
    });
    expect([memory.sidecars, memory.get('shop-api-1').state]).toEqual([[], 'running']);
  });

  test.each([
    [{ ports: ['80:3000', '80:3001'] }, /^port 80 is given twice$/],
    [{ ports: '127.0.0.1:80:3000' }, /^redirect needs the exact port that callers use/],
    [{ ports: [''] }, /^the list of ports is empty$/],
    [{ ports: ',', path: '/v2' }, /^the list of ports is empty$/],
    [{ header: 'x-dev' }, /^--header: "x-dev" is not a header/],
    [{ path: 'v2' }, /^--path: "v2" is not a path/],
    [{ path: '/v2', ports: '53/udp' }, /^a filter reads HTTP, so its ports must be TCP/],
  ])('%o is refused before anything changes', async (request, message) => {
    const { memory, during } = await shop();
    memory.history = [];
    await expect(during(kindsOf, request)).rejects.toThrow(message);
    expect(memory.history).toEqual([]);
  });

  test('if the plan for the service fails, the neighbours are never started', async () => {
    const { memory, during, start, port } = await shop();
    await start({ kind: 'redirect', target: 'api', ports: `${port}:3000` });
    memory.history = [];
    await expect(during(kindsOf)).rejects.toThrow(/is taken by session/);
    expect(memory.history).toEqual([]);
  });

  test('a port that another program has is refused before anything changes', async () => {
    const { memory, during, port } = await shop();
    await hostServer('stranger', { port });
    memory.history = [];
    await expect(during(kindsOf)).rejects.toMatchObject({ code: 'PORT_IN_USE' });
    expect(memory.history).toEqual([]);
  });

  test('if one session fails, the other is removed', async () => {
    const { memory, during } = await shop();
    memory.failure = ({ name }) => (name.includes('neighbours') ? 'broken' : undefined);
    await expect(during(kindsOf)).rejects.toThrow(/did not start/);
    expect([memory.sidecars, memory.volumes]).toEqual([[], []]);
  });

  test('a second taker is told who has the service, and a held port names its holder', async () => {
    const { during, start, port } = await shop();
    const second = await during(() =>
      during(kindsOf, { ports: [`${port}:${port + 1000}`] }).catch((error) => error),
    );
    expect(second.message).toMatch(
      /^api is taken by `portside run` or `dev` \(pid \d+.*\), as shop@1$/,
    );

    await start({ kind: 'expose', target: 'api', ports: port, name: 'mine' });
    await hostServer('the relay', { port });
    await expect(during(kindsOf)).rejects.toThrow(/it is in use by the session mine$/);
  });

  test('the alias of a service that publishes its port says how to leave it running', async () => {
    const { memory, during, port, notes } = await shop();
    memory.get('shop-api-1').published = [
      { protocol: 'tcp', address: '0.0.0.0', port, containerPort: port },
    ];
    await during(kindsOf);
    expect(notes.join()).toContain(`\`portside run api ${port}:${port + 1}\``);
  });

  test('while the service is stopped an alias stands in, and a restart is waited out', async () => {
    const { memory, during, sessions } = await shop();
    const shape = async () =>
      (await sessions()).map(({ spec }) => `${spec.kind} ${spec.to ?? ''}`.trim()).sort();
    const seen = await during(async () => {
      const after = async (action: 'restart' | 'stop' | 'start') => {
        memory[action]('shop-api-1');
        await elapse(5000);
        return shape();
      };
      await elapse(500);
      const restarted = await after('restart');
      expect(memory.history).not.toContain('start front');
      return [restarted, await after('stop'), await after('start')];
    });
    const redirected = ['forward service/shop/api', 'redirect host'];
    expect(seen).toEqual([redirected, ['alias host', 'forward'], redirected]);
  });

  test("an alias joins a network that comes later, unless it has a container's networks", async () => {
    const { memory, during, sessions, setConfig, port } = await shop();
    const fresh = { expose: [String(port + 1000)], networks: { default: {} } };
    setConfig({
      services: { api: {}, db: {}, fresh },
      networks: { default: { name: 'shop_default' } },
    });
    const joinedAfter = (change: () => void) => async () => {
      await elapse(500);
      change();
      memory.restart('shop-db-1');
      await elapse(5000);
      const alias = (await sessions()).find(({ spec }) => spec.kind === 'alias')!;
      return alias.attachments.map(({ network }) => network);
    };
    const addNetwork = () => memory.addNetwork('shop_late', { project: 'shop' });
    expect(await during(joinedAfter(addNetwork), { service: 'fresh' })).toEqual([
      'shop_default',
      'shop_late',
    ]);
    const removeService = () => memory.remove('shop-api-1');
    expect(await during(joinedAfter(removeService), { stop: true })).toEqual(['shop_default']);
  });

  test('when the whole project stops, nothing joins its networks', async () => {
    const { memory, during } = await shop();
    await during(async () => {
      await elapse(500);
      for (const name of ['shop-api-1', 'shop-db-1']) memory.stop(name);
      await elapse(5000);
      expect(memory.sidecars.flatMap(({ networks }) => Object.keys(networks))).toEqual([]);
    });
  });

  test.each([
    [{ env: ['A B=1'] }, /"A B" is not a variable's name/],
    [{ env: ['UNKNOWN'] }, /-e UNKNOWN has no value/],
    [{ env: ['A=1'], unset: ['A'] }, /A is given to both/],
    [{ unset: ['A=hunter2'] }, /^"A=\.\.\." is not a variable's name/],
    [{ file: 'other.yaml' }, /there is no Compose file "other.yaml"/],
    [{ service: 'apo' }, /no service named "apo"/],
    [{ service: 'a/b' }, /is not a service's name/],
    [{ service: undefined, stop: true }, /--stop needs a service/],
    [{ project: 'shpo' }, /the Compose project shpo is not up/],
  ])('%o is refused', async (request, message) => {
    const { during } = await shop();
    await expect(during(kindsOf, request)).rejects.toThrow(message);
  });
});

describe("the command's variables", () => {
  test("they are the service's, with this machine's hosts, paths and port", async () => {
    const ofImage = ['NODE_VERSION=22', 'JAVA_HOME=/opt/java', 'MODE=production'];
    const own = ['HOME=/root', 'PORT=80', 'URL=postgres://db/x', 'DATA=/data/a', 'STORE=/store'];
    const { memory, during, cwd, port, notes } = await shop({ environment: [...ofImage, ...own] });
    memory.images.set('app', { labels: {}, environment: ofImage });
    Object.assign(memory.get('shop-api-1'), {
      binds: [{ source: cwd, path: '/data' }],
      volumes: [{ name: 'store', path: '/store', writable: true }],
    });
    const launch = await during((each) => each, { ports: [`80:${port}`] });
    expect(launch.env).toEqual({
      PATH: cwd,
      XDG_STATE_HOME: expect.any(String),
      MODE: 'production',
      PORT: String(port),
      URL: `postgres://${addressOf(launch, 'db')}/x`,
      DATA: `${cwd}/a`,
      STORE: '/store',
    });
    expect(notes.join()).toMatch(/STORE names \/store, which cannot be read/);
  });

  test.each([
    ['NODE_OPTIONS=--require /app/trace.js', undefined],
    ['NODE_OPTIONS=-r dd-trace/init', undefined],
    ['JAVA_TOOL_OPTIONS=-javaagent:/opt/agent.jar', undefined],
    ['TMPDIR=/scratch', undefined],
    ['RULES=/rules.yaml', undefined],
    ['NODE_OPTIONS=--max-old-space-size=512', '--max-old-space-size=512'],
    ['HEALTH=/ready', '/ready'],
  ])("the image's %s becomes %s", async (setting, value) => {
    const { memory, during } = await shop({ environment: [setting], files: { '/rules.yaml': '' } });
    memory.images.set('app', { labels: {}, environment: [setting] });
    expect(await during(({ env }) => env[setting.split('=')[0]!])).toBe(value);
  });

  test('with the folder mounted at /app, a path moves there and the path of a URL does not', async () => {
    const environment = [
      'PUBLIC_URL=/app',
      'BASE_PATH=/app/',
      'SITE=http://example.com/app',
      'ROOT=/app',
      'DATABASE_URL=/app/a.sqlite',
    ];
    const { memory, during, cwd } = await shop({ environment });
    memory.get('shop-api-1').binds = [{ source: cwd, path: '/app' }];
    expect(await during(({ env }) => env)).toMatchObject({
      PUBLIC_URL: '/app',
      BASE_PATH: '/app/',
      SITE: 'http://example.com/app',
      ROOT: cwd,
      DATABASE_URL: `${cwd}/a.sqlite`,
    });
  });

  test("they are the files' of today, and those that differ are named", async () => {
    const { during, setConfig, notes } = await shop({
      environment: ['LEVEL=old', 'GONE=1', 'SAME=1', 'ASKED=kept'],
    });
    setConfig({
      services: {
        api: { environment: { LEVEL: 'new', ADDED: '1', SAME: '1', ASKED: null } },
        db: {},
      },
    });
    const env = await during((launch) => launch.env);
    expect([env.LEVEL, env.GONE, env.ADDED, env.ASKED]).toEqual(['new', undefined, '1', 'kept']);
    expect(notes.join()).toMatch(/differ from the container in LEVEL, GONE, ADDED\./);
  });

  test('-e and --unset have the last word, and a hidden value of the shell is named', async () => {
    const environment = ['URL=postgres://db/x', 'LEVEL=info', 'MODE=a', 'SAME=1', 'DROP=1'];
    const { during, env, notes } = await shop({ environment });
    Object.assign(env, { LEVEL: 'debug', MODE: 'b', SAME: '1', MINE: '1' });
    const got = await during((launch) => launch.env, {
      env: ['URL=postgres://db/y', 'MODE'],
      unset: ['DROP', 'MINE'],
    });
    expect(got).toMatchObject({ URL: 'postgres://db/y', LEVEL: 'info', MODE: 'b' });
    expect([got.DROP, got.MINE]).toEqual([undefined, undefined]);
    expect(notes.filter((text) => text.includes("your shell's"))).toEqual([
      "The service's LEVEL hides your shell's. To keep yours, add `-e LEVEL`.",
    ]);
  });

  test('no_proxy covers an address that a variable now has', async () => {
    const { during } = await shop({ environment: ['URL=http://db:5432', 'no_proxy=db'] });
    const launch = await during((each) => each);
    expect(launch.env.no_proxy).toBe(`db,${addressOf(launch, 'db')}`);
  });

  test('a secret that no variable names is said to be where it is', async () => {
    const { memory, during, cwd, notes } = await shop();
    const source = join(cwd, 'compose.yaml');
    memory.get('shop-api-1').binds = [{ source, path: '/run/secrets/key' }];
    await during(kindsOf);
    expect(notes.join()).toContain(
      `/run/secrets/key, and this machine does not have it there. It is at ${source}.`,
    );
  });

  test('a secret is copied for as long as the command runs', async () => {
    const { during } = await shop({
      environment: ['KEY_FILE=/run/secrets/key'],
      files: { '/run/secrets/key': 'sesame' },
    });
    const [path, text] = await during(({ env }) => [
      env.KEY_FILE!,
      readFileSync(env.KEY_FILE!, 'utf8'),
    ]);
    expect([text, existsSync(path!)]).toEqual(['sesame', false]);
  });

  test('a service that was never created is read from Compose', async () => {
    const { during, setConfig, port } = await shop();
    const fresh = {
      environment: { PRICE: '5$$', KEY_FILE: '/run/secrets/key' },
      expose: [String(port + 1000)],
      networks: { default: {} },
      secrets: [{ source: 'key' }],
    };
    setConfig({
      services: { api: {}, db: {}, fresh },
      networks: { default: { name: 'shop_default' } },
      secrets: { key: { content: 'sesame' } },
    });
    const seen = await during(
      (launch) => [kindsOf(launch), launch.env.PRICE, readFileSync(launch.env.KEY_FILE!, 'utf8')],
      { service: 'fresh' },
    );
    expect(seen).toEqual([['alias', 'forward'], '5$', 'sesame']);
  });
});

describe('neighbours', () => {
  test('one that starts later gets its ports while the command runs', async () => {
    const { memory, during, sessions } = await shop();
    const reached = await during(async () => {
      await elapse(500);
      memory.runService('cache', { ports: [6379] });
      await elapse(5000);
      return (await sessions()).flatMap(({ routes }) => routes.flatMap((r) => r.neighbour ?? []));
    });
    expect(reached).toEqual(['service/shop/db', 'service/shop/cache']);
  });

  test('hosts gives the addresses that a connection then has, and starts nothing', async () => {
    const { client, memory } = await shop();
    const lines = await hosts(client, {});
    expect(memory.sidecars).toEqual([]);
    const { neighbours } = await connect(client, {});
    expect(lines.find(({ names }) => names.includes('db.shop_default'))).toEqual({
      address: neighbours.find(({ name }) => name === 'db')!.address,
      names: expect.arrayContaining(['db', 'shop-db-1']),
    });
    expect(await hosts(client, {})).toEqual(lines);
  });

  test('they take HAProxy, unless the default relay is another', async () => {
    const relaysOf = ({ info }: Launch) => info.sessions.map(({ ports }) => ports[0]!.relay);
    const { during, env } = await shop();
    expect(await during(relaysOf)).toEqual(['haproxy', 'haproxy']);
    env.PORTSIDE_RELAY = 'socat';
    expect(await during(relaysOf)).toEqual(['socat', 'socat']);
  });

  test('another connection gives up the port that the command needs', async () => {
    const { client, during, sessions, port } = await shop();
    await connect(client, {});
    const listening = async () =>
      (await sessions()).find(({ set }) => set === 'shop@1')!.routes.map(({ listen }) => listen);
    expect(await listening()).toContain(port);
    expect(await during(listening)).not.toContain(port);
  });
});

describe('connect and disconnect', () => {
  test('connecting again reuses the set, and another service gets the next one', async () => {
    const { client, sessions } = await shop();
    const sets = [];
    for (const service of ['api', 'api', 'db']) sets.push((await connect(client, { service })).set);
    expect(sets).toEqual(['shop@1', 'shop@1', 'shop@2']);
    expect((await status(client, 'shop@1', {})).map(({ name }) => name).sort()).toEqual([
      'api',
      'neighbours',
    ]);
    await expect(disconnect(client, 'apo', {})).rejects.toThrow(/no service named "apo" is conn/);
    await disconnect(client, 'api', {});
    expect((await sessions()).map(({ set }) => set)).toEqual(['shop@2', 'shop@2']);
  });

  test('disconnect leaves the connection of another process that lives', async () => {
    const { client, context, sessions, notes } = await shop();
    const parent = formatHolder({ ...thisProcess(), pid: process.ppid, birth: '' });
    await openConnection(context, client.invocation, { service: 'api' }, { maker: `id ${parent}` });
    expect(await disconnect(client, undefined, {})).toEqual([]);
    expect(await sessions()).toHaveLength(2);
    expect(notes).toContain('shop@1 stays, for the command or program that is using it.');
  });

  test('the env file is replaced only while it is as Portside wrote it', async () => {
    const { client, cwd } = await shop();
    const path = join(cwd, 'a.env');
    await connect(client, { envFile: 'a.env' });
    await connect(client, { envFile: 'a.env' });
    expect(readFileSync(path, 'utf8')).toMatch(/^DB_HOST=127\.[\d.]+\nDB_PORT=5432$/m);
    writeFileSync(path, 'MINE=1\n', { flag: 'a' });
    await expect(connect(client, { envFile: 'a.env' })).rejects.toThrow(/not as Portside wrote/);
    expect(readFileSync(path, 'utf8')).toContain('MINE=1');
  });
});
