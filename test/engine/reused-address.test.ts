import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { composeProject, service } from '../support/compose';
import { addressOf, container, fetchFrom, network, serve, start } from '../support/engine';
import { Portside } from '../support/library';
import { docker, ok } from '../support/run';
import {
  exchange,
  freePort,
  greeting,
  hostServer,
  hostUdpServer,
  udpClient,
} from '../support/traffic';

/** HAProxy keeps a client for 10 s, in case its destination comes back. */
const PAST_HAPROXYS_WAIT_MS = 20_000;

const BECOME_DEAF = `nft 'add table inet deaf { chain in { type filter hook input priority 0; tcp dport 80 drop; }; }'`;

/** Calls a port over TCP, and over one UDP flow. */
function callerOf(port: number) {
  const flow = udpClient(port);
  return (waitMs = 500) =>
    Promise.all([
      greeting(port, '127.0.0.1', PAST_HAPROXYS_WAIT_MS),
      flow('hi\n', waitMs).then((text) => String(text).trim()),
    ]);
}

async function passOnAddress(app: string, net: string, flags = '') {
  const address = await addressOf(app, net);
  await docker(`kill ${app}`);
  const heir = await container(`--network ${net} ${flags}`, serve.tcpAndUdpGreeting('heir'));
  expect(await addressOf(heir, net)).toBe(address);
  await expect.poll(() => fetchFrom(heir, `${address}:80`)).toBe('heir');
}

test('no route of any relay leads to the heir of an address, and a name is followed to its new one', async () => {
  // This range is not one of the private ones, and containers are on it all the same.
  const net = await network('--subnet 100.64.7.0/24');
  const app = await container(
    `--network ${net} --network-alias app.test`,
    serve.tcpAndUdpGreeting('app'),
  );
  const callers = async (lines: string[]) => {
    const started = await Promise.all(
      lines.map((line, at) => start(`${line} --name ${app}-${at}${lines.length}`)),
    );
    const calls = started.map(({ port }) => callerOf(port));
    return async (waitMs?: number) => (await Promise.all(calls.map((call) => call(waitMs)))).flat();
  };
  const byName = await callers([
    `expose ${app} :80/tcp+udp --relay kernel`,
    `forward --to app.test --network ${net} :80/tcp+udp --relay kernel`,
    `expose ${app} :80/tcp+udp --relay socat`,
    `expose ${app} :80/tcp+udp --relay haproxy --route direct`,
  ]);
  const byHop = await callers(
    ['socat', 'haproxy'].map((relay) => `expose ${app} :80/tcp+udp --relay ${relay} --route hop`),
  );
  expect(await byName(5000)).toEqual(Array(8).fill('app'));
  expect(await byHop(5000)).toEqual(Array(4).fill('app'));

  await passOnAddress(app, net);
  expect((await Promise.all([byName(), byHop()])).flat()).toEqual(Array(12).fill(''));
  await docker(`start ${app}`);
  await expect.poll(byName).toEqual(Array(8).fill('app'));
});

test.for(['socat', 'haproxy'])(
  'a redirect to the host on %s takes nothing from the heir of its target',
  async (relay) => {
    const [net, port] = [await network(), await freePort()];
    const published = `-p 127.0.0.1:${port}:80 -p 127.0.0.1:${port}:80/udp`;
    const app = await container(`--network ${net} ${published}`, serve.tcpAndUdpGreeting('app'));
    const [tcp, udp] = [(await hostServer('host')).port, await hostUdpServer('host')];
    await start(`redirect ${app} 80:${tcp} 80:${udp}/udp --relay ${relay}`);
    await expect.poll(callerOf(port)).toEqual(['host', 'host']);
    await passOnAddress(app, net, published);
    await expect.poll(callerOf(port)).toEqual(['heir', 'heir']);
  },
);

test('a connect that is still unanswered waits for its own container, and never reaches the heir', async () => {
  const net = await network('--ipv6 --subnet fd00:14::/64');
  const app = await container(`--network ${net} --cap-add NET_ADMIN`, [
    'echo app >/tmp/80; socat -U TCP6-LISTEN:80,fork,ipv6only=0,backlog=64 OPEN:/tmp/80 &',
  ]);
  const ways = [
    '',
    '--to-proto tcp6',
    '--capture',
    '--image portside-test-socat-1.8',
    '--relay haproxy',
  ];
  const started = await Promise.all(
    ways.map((flags, at) => start(`expose ${app} :80 --route direct --name ${app}-${at} ${flags}`)),
  );
  const callDeaf = async () => {
    await docker(`exec ${app} sh -c`, BECOME_DEAF);
    const calls = started.map(({ port }) => exchange(port).then(String, () => ''));
    await sleep(1200);
    return { answers: Promise.all(calls) };
  };

  const patient = await callDeaf();
  await docker(`exec ${app} nft delete table inet deaf`);
  expect(await patient.answers).toEqual(ways.map(() => 'app\n'));

  const forsaken = await callDeaf();
  await passOnAddress(app, net);
  expect(await forsaken.answers).toEqual(ways.map(() => ''));
  for (const { id } of started.slice(0, -1))
    expect(await ok(`logs ${id}`)).toContain(`${app}. went before it answered`);
});

test("an unanswered connect of a library's tunnel never reaches the heir either", async () => {
  const shop = await composeProject({
    services: { db: service([serve.greeting('db')], { cap_add: ['NET_ADMIN'] }) },
  });
  await using connection = await new Portside().connect(undefined, undefined, {
    project: shop.name,
    route: 'tunnel',
  });
  const { address, ports } = connection.neighbours[0]!;
  const call = () => greeting(ports[0]!.listen, address!, 15_000);
  expect(await call()).toBe('db');

  await docker(`exec ${shop.replica('db')} sh -c`, BECOME_DEAF);
  const forsaken = call();
  await passOnAddress(shop.replica('db'), `${shop.name}_default`);
  expect(await forsaken).toBe('');
});
