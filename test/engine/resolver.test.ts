import { expect, test } from 'vitest';
import { composeProject, service } from '../support/compose';
import { runShell } from '../support/connection';
import {
  addressOf,
  container,
  fetchFrom,
  labScript,
  network,
  ownEngineTest,
  serve,
  sidecars,
  start,
  tidyTest,
} from '../support/engine';
import { docker, ok, portsideInBackground } from '../support/run';
import { freePort, greeting, udpClient } from '../support/traffic';

// Users' sidecars have musl, whose resolver differs from glibc's.

test("the sidecar's socat and LuaJIT are on musl", async () => {
  const script = 'for name in socat luajit; do grep -c ld-musl "$(command -v $name)"; done';
  expect(await docker('run --rm --entrypoint sh portside-sidecar:1 -c', script)).toBe('1\n1');
});

test('a client of a stopped container is closed, and is not left waiting for the resolver', async () => {
  const net = `--network ${await network()}`;
  const [db, api, client] = [
    await container(net, serve.tcpAndUdpGreeting('db')),
    await container(net),
    await container(net),
  ];
  const exposed = await start(`expose ${db} :80`);
  const redirected = await start(`redirect ${api} 80 --to container/${db}`);
  const call = () => Promise.all([greeting(exposed.port), fetchFrom(client, `${api}:80`)]);
  expect(await call()).toEqual(['db', 'db']);

  await docker(`kill ${db}`);
  expect(await call()).toEqual(['', '']);
  expect(await ok(`logs ${redirected.id}`)).toContain(`the name ${db}. does not resolve`);
  await docker(`start ${db}`);
  await expect.poll(call).toEqual(['db', 'db']);
});

tidyTest(
  'under run, a stopped neighbour holds up neither its caller nor another flow',
  async () => {
    const shop = await composeProject({
      services: {
        api: service([]),
        gone: service(serve.tcpAndUdpGreeting('gone')),
        live: service(serve.tcpAndUdpGreeting('live')),
      },
    });
    const shell = await runShell('api', shop.folder);
    const addressOfName = (name: string) => shell.ask(`getent hosts ${name} | cut -d" " -f1`);
    const [gone, live] = [await addressOfName('gone'), await addressOfName('live')];
    const [toGone, toLive] = [udpClient(80, gone), udpClient(80, live)];
    await shop.compose('kill gone');

    expect(await greeting(80, gone)).toBe('');
    for (let round = 0; round < 3; round++) {
      await toGone('hi\n', 10);
      expect(String(await toLive('hi\n', 3000))).toBe('live\n');
    }
    await shop.compose('start gone');
    await expect.poll(async () => String(await toGone('hi\n', 500))).toBe('gone\n');
    await shell.end();
  },
);

test("a name is completed with the target's search domains, on every relay", async () => {
  const net = await network();
  const far = await container(`--network ${net}`, serve.tcpAndUdpGreeting('far'));
  const records = ['staging', 'db.eu'].map(
    async (name) => `--host-record=${name}.corp.test,${await addressOf(far, net)}`,
  );
  const dnsmasq = `dnsmasq -k -u root --pid-file= --no-resolv --local=/test/ ${(await Promise.all(records)).join(' ')} &`;
  const dns = await addressOf(await container(`--network ${net}`, [dnsmasq]), net);
  const api = await container(
    `--network ${net} --dns ${dns} --dns-search other.test --dns-search corp.test`,
  );

  const ways = ['staging', 'db.eu'].flatMap((to) =>
    ['socat', 'haproxy'].map((relay) => `--to ${to} --relay ${relay}`),
  );
  const ports = ways.map((_, index) => 8001 + index);
  await Promise.all(
    ways.map((way, index) => start(`redirect ${api} ${ports[index]}:80/tcp+udp ${way}`)),
  );
  for (const protocol of ['TCP', 'UDP']) {
    const call = () => Promise.all(ports.map((port) => fetchFrom(far, `${api}:${port}`, protocol)));
    await expect.poll(call).toEqual(ways.map(() => 'far'));
  }

  const unknown = await start(`redirect ${api} 80 --to nowhere`);
  expect(await fetchFrom(far, `${api}:80`)).toBe('');
  expect(await ok(`logs ${unknown.id}`)).toContain('the name nowhere does not resolve');
});

ownEngineTest('the Lua programs carry TCP and UDP on arm64', async () => {
  await labScript('sidecars.sh', ['arm64']);
  const app = await container(`--network ${await network()}`, serve.tcpAndUdpGreeting('app'));
  for (const route of ['direct', 'hop']) {
    const flags = `--relay haproxy --route ${route} --capture --image portside-test-arm64`;
    const { id, port } = await start(`expose ${app} :80/tcp+udp ${flags}`);
    const [sidecar] = await sidecars(id);
    expect(await docker(`exec ${sidecar} luajit -e`, 'print(jit.arch)')).toBe('arm64');
    expect(await greeting(port, '127.0.0.1', 20_000)).toBe('app');
    expect(String(await udpClient(port)('hi\n'))).toBe('app\n');
  }
  const port = await freePort();
  portsideInBackground(`expose ${app} ${port}:80/tcp+udp --local --image portside-test-arm64`);
  await expect.poll(() => greeting(port)).toBe('app');
  expect(String(await udpClient(port)('hi\n'))).toBe('app\n');
});
