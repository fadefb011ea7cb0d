// Linux is slow to find a source port once many closed connections keep theirs, so a busy HAProxy binds its own.
import { once } from 'node:events';
import { connect } from 'node:net';
import { expect, test } from 'vitest';
import { container, network, sessions, start } from '../support/engine';
import { docker } from '../support/run';
import { freePort } from '../support/traffic';

const NGINX = `events { worker_connections 4096; } user root; http { access_log off; server {
  listen 80 backlog=4096; listen [::]:80 backlog=4096; listen 127.0.0.1:81 backlog=4096;
  return 200 "<$remote_addr $remote_port>"; } }`;
const TELLS_SOURCE = `echo '${NGINX}' >/tmp/nginx.conf; nginx -c /tmp/nginx.conf;`;

/** Where the server saw a call come from. The client closes first, so it is HAProxy's port that is kept. */
async function sourceOfCall(port: number) {
  const socket = connect(port, '127.0.0.1');
  socket.write('GET / HTTP/1.1\r\nHost: app\r\n\r\n');
  const [answer] = await once(socket, 'data', { signal: AbortSignal.timeout(30_000) });
  await once(socket.end(), 'close');
  const [, address, source] = /<(\S+) (\d+)>/.exec(answer)!;
  return { address: address!, port: Number(source) };
}

async function crowd(ports: number[], waves: number) {
  const sources = [];
  for (let wave = 0; wave < waves; wave++) {
    const calls = ports.flatMap((port) => Array.from({ length: 300 }, () => sourceOfCall(port)));
    sources.push(...(await Promise.all(calls)));
  }
  const boundPorts = sources.map(({ port }) => port).filter((port) => port >= 61_000);
  return { addresses: [...new Set(sources.map(({ address }) => address))], boundPorts };
}

const addressesOf = async (app: string) =>
  (
    await docker(
      `inspect -f`,
      '{{range .NetworkSettings.Networks}}{{.IPAddress}} {{.GlobalIPv6Address}}{{end}}',
      app,
    )
  ).split(' ');

async function app(servers: string[] = [], flags = '') {
  const net = await network(flags);
  const name = await container(`--network ${net}`, [TELLS_SOURCE, ...servers]);
  await expect.poll(() => docker(`exec ${name} pidof nginx`)).not.toBe('');
  return name;
}

test.for(['glibc', 'musl'])(
  'a crowd gets source ports of its own on every way (%s)',
  async (image) => {
    const target = await app([], '--ipv6');
    const [ipv4, ipv6] = await addressesOf(target);
    const flags = `--relay haproxy ${process.env.PORTSIDE_TEST_LAB ? `--image portside-test-${image}` : ''}`;
    for (const line of [
      `expose ${target} :80`,
      `expose ${target} :80 --route direct`,
      `expose ${target} :80 --route direct --to-proto tcp6`,
      `forward :80 --to ${ipv4}`,
      `forward :80 --to ${ipv6}`,
    ]) {
      const { id, port } = await start(`${line} ${flags} --name crowd-${await freePort()}`);
      const calm = await sourceOfCall(port);
      expect(calm.port, line).toBeLessThan(61_000);
      const { addresses, boundPorts } = await crowd([port], 2);
      expect(addresses, line).toEqual([calm.address]);
      expect(boundPorts, line).not.toEqual([]);
      expect(await sessions(id)).toMatchObject([{ traffic: { failedConnects: 0 } }]);
    }
  },
);

test('ports that are taken fail no client, and those that are closed are used again', async () => {
  const held = Array.from({ length: 30 }, (_, index) => [61_100 + index, 63_300 + index]).flat();
  const listens = held.map((port) => `listen ${port};`).join(' ');
  const target = await app([
    `echo 'events {} pid /tmp/held.pid; http { server { ${listens} } }' >/tmp/held.conf; nginx -c /tmp/held.conf;`,
  ]);
  const [own] = await addressesOf(target);
  const expose = async (to: number) =>
    (await start(`expose ${target} ${await freePort()}:${to} --relay haproxy`)).port;
  const [first, second, toLoopback] = [await expose(80), await expose(80), await expose(81)];

  const { addresses, boundPorts } = await crowd([first, second], 2);
  expect(addresses).toEqual([own]);
  expect(boundPorts.filter((port) => held.includes(port))).toEqual([]);
  // One HAProxy goes round its ports, while they are all still kept.
  const uses = new Map<number, number>();
  while (Math.max(0, ...uses.values()) < 2) {
    for (const port of (await crowd([first], 1)).boundPorts)
      uses.set(port, (uses.get(port) ?? 0) + 1);
    expect(uses.size).toBeGreaterThan(0);
  }
  expect((await crowd([toLoopback], 2)).addresses).toEqual(['127.0.0.1']);

  // The container's own programs still connect, and listen on a port that HAProxy has used.
  const [used] = uses.keys();
  await docker(`exec ${target} httpd -p ${used} -h /tmp`);
  expect(await docker(`exec ${target} wget -qO- http://${own}:${used}/held.conf`)).toContain(
    'listen',
  );
});
