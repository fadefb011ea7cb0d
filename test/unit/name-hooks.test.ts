import { once } from 'node:events';
import { existsSync, readFileSync } from 'node:fs';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { delimiter, dirname, join } from 'node:path';
import { createServer as createTlsServer } from 'node:tls';
import { parseArgs } from 'node:util';
import { describe, expect, onTestFinished, test } from 'vitest';
import { hostsLines } from '../../src/connect/names/hosts-lines';
import type { KnownHost } from '../../src/connect/names/known-hosts';
import { RuntimeHooks } from '../../src/connect/names/runtime-hooks';
import { testWith } from '../support/lua';
import { CLI, folderWith, must, words } from '../support/run';
import { hostServer, hostUdpServer } from '../support/traffic';

// These run real Node and Python with the hooks of the build, against servers on loopback.

const host = (name: string, ...ports: KnownHost['ports']): KnownHost => ({
  name,
  names: [name],
  qualifiedNames: [`${name}.shop_default`],
  address: '127.0.0.1',
  ports,
});
const tcp = (port: number, listen: number) => ({ protocol: 'tcp' as const, port, listen });

/** `db` has had to leave its port to a stranger, and `cache` has its own. */
async function neighbours(own: NodeJS.ProcessEnv = {}) {
  const [stranger, db, cache] = [
    await hostServer('stranger'),
    await hostServer('db'),
    await hostServer('cache'),
  ];
  const web = createServer((request, response) => response.end(request.headers.host)).listen(
    0,
    '127.0.0.1',
  );
  await once(web, 'listening');
  onTestFinished(() => void web.close());
  const hooks = new RuntimeHooks(join(folderWith(), 'names.json'), join(dirname(CLI), 'hooks'));
  hooks.set([
    host('db', tcp(stranger.port, db.port), {
      protocol: 'udp',
      port: 53,
      listen: await hostUdpServer('dns'),
    }),
    host('cache', tcp(cache.port, cache.port)),
    host('web', tcp(80, (web.address() as AddressInfo).port)),
    { ...host('both'), address: '10.0.0.1', addresses: ['10.0.0.1', 'fd00::1'], isOpen: true },
  ]);
  const ports = { TAKEN: String(stranger.port), KEPT: String(cache.port) };
  const env = { ...own, ...ports, ...Object.fromEntries(hooks.variables(own)), no_proxy: '*' };
  onTestFinished(() => expect(stranger.connections()).toBe(0));
  return { hooks, env, cache };
}

describe('in Node', () => {
  const PRELUDE = `
    import dns from 'node:dns'; import net from 'node:net'; import { once } from 'node:events';
    const { TAKEN, KEPT } = process.env;
    const call = (...args) => once(net.connect(...args), 'data').then(([text]) => String(text).trim(), (error) => error.code);`;
  const evaluate = async (env: NodeJS.ProcessEnv, expression: string) =>
    JSON.parse(
      await must(
        process.execPath,
        [
          '--input-type=module',
          '-e',
          `${PRELUDE} console.log(JSON.stringify(${expression})); process.exit()`,
        ],
        { env },
      ),
    );

  test('every form of a name reaches its neighbour, also on a port that has moved', async () => {
    const { env } = await neighbours();
    const calls = `await Promise.all([
      call(KEPT, 'cache'), call(TAKEN, 'db'), call({ host: 'DB.', port: TAKEN }), call(TAKEN, 'db.shop_default'),
      dns.promises.lookup('db').then(({ address }) => call(TAKEN, address)),
      dns.promises.resolve4('db').then(([address]) => call(TAKEN, address)),
      fetch('http://web/').then((response) => response.text()),
      call(TAKEN, 'cache'),
    ])`;
    expect(await evaluate(env, calls)).toEqual([
      'cache',
      'db',
      'db',
      'db',
      'db',
      'db',
      'web',
      'ECONNREFUSED',
    ]);
  });

  test('lookups give both families, and leave other names to Node', async () => {
    const { env } = await neighbours();
    const lookups = `await Promise.all([
      dns.promises.lookup('both', { all: true }), dns.promises.resolve6('both'),
      new Promise((done) => new dns.Resolver().resolve4('cache', (_, found) => done(found))),
      (await import('node:util')).promisify(dns.lookup)('cache'), dns.promises.lookup('localhost', 4),
    ])`;
    const loopback = { address: '127.0.0.1', family: 4 };
    expect(await evaluate(env, lookups)).toEqual([
      [
        { address: '10.0.0.1', family: 4 },
        { address: 'fd00::1', family: 6 },
      ],
      ['fd00::1'],
      ['127.0.0.1'],
      loopback,
      loopback,
    ]);
  });

  test("datagrams and child processes have the names, and the user's own options stay", async () => {
    const own = join(folderWith({ 'own.cjs': 'globalThis.mine = "kept"' }), 'own.cjs');
    const { env } = await neighbours({ NODE_OPTIONS: `--require ${own}` });
    const child = `require('net').connect(process.env.TAKEN, 'db').pipe(process.stdout)`;
    const results = `[
      mine,
      String((await import('node:child_process')).execFileSync(process.execPath, ['-e', ${JSON.stringify(child)}])),
      await import('node:dgram').then(({ createSocket }) => {
        const socket = createSocket('udp4');
        socket.send('hi', 53, 'db');
        return once(socket, 'message').then(([text]) => String(text));
      }),
    ]`;
    expect(await evaluate(env, results)).toEqual(['kept', 'db\n', 'dns\n']);
  });

  /** Turborepo's strict mode gives a task NODE_OPTIONS, and none of our other variables. */
  const STRICT = { PORTSIDE_NAMES: undefined, PYTHONPATH: undefined };

  test('NODE_OPTIONS alone is enough', async () => {
    const { env } = await neighbours();
    expect(await evaluate({ ...env, ...STRICT }, `await call(TAKEN, 'db')`)).toBe('db');
  });

  testWith(
    ['python3'],
    'with NODE_OPTIONS alone, a Python that Node starts has the names',
    async () => {
      const { env } = await neighbours();
      const python = `['-B', '-c', 'import socket; print(socket.gethostbyname("cache"))']`;
      const output = `String((await import('node:child_process')).execFileSync('python3', ${python}))`;
      expect(await evaluate({ ...env, ...STRICT }, output)).toBe('127.0.0.1\n');
    },
  );

  const preload = (name: string) =>
    join(folderWith({ [name]: `(globalThis.loaded ??= []).push('${name}')` }), name);

  test("the hook is the only --require, and loads the user's in their order", async () => {
    const [a, b, c] = ['a.cjs', 'b c.cjs', 'd.cjs'].map(preload);
    const { env } = await neighbours({
      NODE_OPTIONS: `-r ${a} --no-deprecation --require "${b}" --require=${c}`,
    });
    const args = (env as NodeJS.ProcessEnv).NODE_OPTIONS!.split(' ');
    const { tokens } = parseArgs({ args, strict: false, tokens: true });
    expect(tokens).toMatchObject([
      { name: 'require' },
      { kind: 'positional' },
      { name: 'no-deprecation' },
    ]);
    expect(await evaluate(env, `[loaded, process.noDeprecation, await call(TAKEN, 'db')]`)).toEqual(
      [['a.cjs', 'b c.cjs', 'd.cjs'], true, 'db'],
    );
  });

  test('Next.js finds one --require, also if a script has added its own', async () => {
    const outer = await neighbours({ NODE_OPTIONS: `--require ${preload('a.cjs')}` });
    const added = `${(outer.env as NodeJS.ProcessEnv).NODE_OPTIONS} --require ${preload('b.cjs')}`;
    const next = join(folderWith({ next: 'console.log(process.env.NODE_OPTIONS)' }), 'next');
    const passed = (await must(process.execPath, [next], { env: { NODE_OPTIONS: added } })).trim();
    expect(passed.match(/--require/g)).toHaveLength(1);
    expect(
      await evaluate({ ...outer.env, NODE_OPTIONS: passed }, `[loaded, await call(TAKEN, 'db')]`),
    ).toEqual([['a.cjs', 'b.cjs'], 'db']);
  });

  test("under a second run, that run's names count, and the user's module is loaded", async () => {
    const outer = await neighbours({ NODE_OPTIONS: `--require ${preload('a.cjs')}` });
    const { env } = await neighbours(outer.env);
    expect(await evaluate(env, `[loaded, await call(TAKEN, 'db')]`)).toEqual([['a.cjs'], 'db']);
  });
});

describe('in Python', () => {
  const PRELUDE = `
import asyncio, json, os, socket, subprocess, sys, urllib.request
TAKEN, KEPT = int(os.environ["TAKEN"]), int(os.environ["KEPT"])
def call(host, port):
    try: return socket.create_connection((host, port)).recv(99).decode().strip()
    except OSError: return "refused"
async def with_asyncio():
    reader, _ = await asyncio.open_connection("db", TAKEN)
    return (await reader.readline()).decode().strip()
def datagram():
    sender = socket.socket(type=socket.SOCK_DGRAM)
    sender.sendto(b"hi", ("db", 53))
    return sender.recv(99).decode().strip()
`;
  const evaluate = async (env: NodeJS.ProcessEnv, expression: string) =>
    JSON.parse(
      await must('python3', ['-B', '-c', `${PRELUDE}print(json.dumps(${expression}))`], { env }),
    );

  testWith(['python3'], 'every form of a name reaches its neighbour', async () => {
    const { env } = await neighbours();
    const calls = `[
      call("cache", KEPT), call("db", TAKEN), call("DB.", TAKEN), call(socket.gethostbyname("db"), TAKEN),
      asyncio.run(with_asyncio()), datagram(), urllib.request.urlopen("http://web/").read().decode(),
      call("cache", TAKEN), [each[4][0] for each in socket.getaddrinfo("both", 1, type=socket.SOCK_STREAM)],
    ]`;
    expect(await evaluate(env, calls)).toEqual([
      ...['cache', 'db', 'db', 'db', 'db', 'dns', 'web', 'refused'],
      ['10.0.0.1', 'fd00::1'],
    ]);
  });

  testWith(
    ['python3'],
    "a child has the names, and the user's own sitecustomize runs",
    async () => {
      const own = folderWith({ 'sitecustomize.py': 'import builtins; builtins.mine = "kept"' });
      const { env } = await neighbours({ PYTHONPATH: ['/no/such/folder', own].join(delimiter) });
      const child = `import socket; print(mine, socket.gethostbyname('cache'))`;
      const results = `[mine, subprocess.check_output([sys.executable, "-B", "-c", "${child}"]).decode()]`;
      expect(await evaluate(env, results)).toEqual(['kept', 'kept 127.0.0.1\n']);
    },
  );

  // The libraries are Debian's, which only its own Python finds.
  const PYTHON = '/usr/bin/python3';
  const withLibrary = (library: string, name: string, body: () => Promise<void>) => {
    const isInstalled = existsSync(`/usr/lib/python3/dist-packages/${library}`);
    test.skipIf(!isInstalled && !process.env.CI)(name, body);
  };

  for (const [library, patch] of [
    ['gevent', 'import gevent.monkey; gevent.monkey.patch_all()'],
    ['eventlet', 'import eventlet; eventlet.monkey_patch()'],
  ] as const) {
    withLibrary(library, `the names work under ${library}`, async () => {
      const { env } = await neighbours();
      const program = `${patch}${PRELUDE}
print(json.dumps([
  socket.socket.__module__.split(".")[0], call("cache", KEPT), call("db", TAKEN),
  call(socket.gethostbyname("db"), TAKEN), datagram(),
  urllib.request.urlopen("http://web/").read().decode(), call("cache", TAKEN),
]))`;
      expect(JSON.parse(await must(PYTHON, ['-B', '-c', program], { env }))).toEqual([
        library,
        'cache',
        'db',
        'db',
        'dns',
        'web',
        'refused',
      ]);
    });
  }

  withLibrary('uvloop', 'the names work under uvloop, and TLS checks the name', async () => {
    const { env, hooks } = await neighbours();
    const cwd = folderWith();
    const request = 'req -x509 -newkey ed25519 -nodes -keyout key -out cert -subj /CN=vault';
    await must('openssl', words(`${request} -addext subjectAltName=DNS:vault`), { cwd });
    const [key, cert] = ['key', 'cert'].map((name) => readFileSync(join(cwd, name)));
    const vault = createTlsServer({ key, cert }, (socket) =>
      socket.on('error', () => {}).end('vault\n'),
    );
    await once(vault.listen(0, '127.0.0.1'), 'listening');
    onTestFinished(() => void vault.close());
    hooks.set([host('vault', tcp(443, (vault.address() as AddressInfo).port))]);
    const program = `${PRELUDE}
import ssl, uvloop
async def read(*address, **options):
    try: reader, writer = await asyncio.open_connection(*address, **options)
    except ConnectionRefusedError: return "refused"
    return (await reader.readline()).decode().strip()
class Receiver(asyncio.DatagramProtocol):
    def datagram_received(self, data, _): answer.set_result(data.decode().strip())
async def main():
    found = (await loop.getaddrinfo("db", TAKEN, type=socket.SOCK_STREAM))[0][4]
    sock = socket.socket()
    sock.setblocking(False)
    await loop.sock_connect(sock, ("db", TAKEN))
    sender, _ = await loop.create_datagram_endpoint(Receiver, remote_addr=("db", 53))
    sender.sendto(b"hi")
    return [
        await read("cache", KEPT), await read("127.0.0.1", KEPT), await read("db", TAKEN),
        await read(*found), await read(sock=sock), await answer, await read("cache", TAKEN),
        await read("vault", 443, ssl=ssl.create_default_context(cafile="cert")),
    ]
loop = uvloop.new_event_loop()
answer = loop.create_future()
print(json.dumps(loop.run_until_complete(main())))`;
    expect(JSON.parse(await must(PYTHON, ['-B', '-c', program], { env, cwd }))).toEqual([
      'cache',
      'cache',
      'db',
      'db',
      'db',
      'dns',
      'refused',
      'vault',
    ]);
  });
});

test('the lines for a hosts file leave out ids, and send a name whose port moved nowhere', () => {
  const cache = {
    ...host('cache', tcp(6379, 6379)),
    names: ['cache', '0123456789ab'],
    address: '127.1.1.1',
  };
  expect(hostsLines([cache, host('db', tcp(5432, 25432))])).toEqual([
    { address: '127.1.1.1', names: ['cache', 'cache.shop_default'] },
    { address: '255.255.255.255', names: ['db', 'db.shop_default'] },
  ]);
});
