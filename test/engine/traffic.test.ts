import { createHash, randomBytes } from 'node:crypto';
import { connect } from 'node:net';
import { Readable } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import {
  container,
  network,
  refused,
  serve,
  sessions,
  sidecars,
  start,
  tidyTest,
} from '../support/engine';
import { docker, ok, portsideInBackground } from '../support/run';
import { exchange, freePort, greeting, udpClient } from '../support/traffic';

const lateAnswer = `echo 'cat; sleep 2; echo late' >/tmp/late; socat TCP4-LISTEN:8,fork 'EXEC:sh /tmp/late,nofork' &`;
const servers = [serve.echo(7), lateAnswer, serve.udpEcho(7)];

/** Sends 64 MB while reading the echo, and stalls twice so that every buffer on the way fills. */
async function echoesUnchanged(port: number) {
  const [sent, received] = [createHash('md5'), createHash('md5')];
  const block = randomBytes(1 << 20);
  const socket = connect({ port, host: '127.0.0.1', allowHalfOpen: true });
  socket.setTimeout(20_000, () => socket.destroy(new Error('deadlock')));
  const blocks = Array.from({ length: 64 }, (_, index) => [Buffer.from([index]), block]).flat();
  blocks.forEach((piece) => sent.update(piece));
  Readable.from(blocks).pipe(socket);
  let size = 0;
  const stalls = [0, 32 << 20];
  for await (const chunk of socket) {
    if (size >= (stalls[0] ?? Infinity)) await sleep(700, stalls.shift());
    size += chunk.length;
    received.update(chunk);
  }
  expect(received.digest('hex')).toBe(sent.digest('hex'));
}

type Ports = [echo: number, late: number, udp: number];

async function exposed(route: string, flags: string) {
  const target = await container(
    route === 'hop' ? '' : `--network ${await network()}`,
    route === 'late hop' ? [] : servers,
  );
  const { id, ports } = await start(`expose ${target} :7 :8 :7/udp ${flags}`);
  if (route === 'late hop')
    await docker(`exec ${target} sh -c`, `(${servers.join(' ')}) >/dev/null 2>&1; sleep 0.5`);
  expect(await ok(`status ${id}`)).toMatch(route === 'direct' ? /Route +direct/ : /Route +hop/);
  return { id, ports: ports.map(({ listen }) => listen) as Ports };
}

/** One container's published ports are redirected to the host, where another's are published. */
async function twoPublished() {
  const publish = async (own: string[]) => {
    const ports = [await freePort(), await freePort(), await freePort()] as Ports;
    const published = ['7', '8', '7/udp'].map((to, at) => `-p 127.0.0.1:${ports[at]}:${to}`);
    return { ports, name: await container(published.join(' '), own) };
  };
  const [near, { ports: far }] = [await publish([]), await publish(servers)];
  return {
    line: `redirect ${near.name} 7:${far[0]} 8:${far[1]} 7:${far[2]}/udp`,
    ports: near.ports,
  };
}

async function redirected(flags: string) {
  const { line, ports } = await twoPublished();
  return { id: (await start(`${line} ${flags}`)).id, ports };
}

async function sendEverything([echo, late, udp]: Ports) {
  const clients = Array.from({ length: 30 }, () => udpClient(udp));
  const talks = clients.map(async (send, client) => {
    for (let round = 0; round < 5; round++)
      expect(String(await send(`${client}.${round}`))).toBe(`${client}.${round}`);
  });
  await Promise.all(talks);
  const datagram = randomBytes(20_000);
  expect((await udpClient(udp)(datagram)).equals(datagram)).toBe(true);

  expect(String(await exchange(late, 'answer '))).toBe('answer late\n');
  await echoesUnchanged(echo);
  const names = Array.from({ length: 200 }, (_, client) => `client ${client}`);
  expect((await Promise.all(names.map((name) => exchange(echo, name)))).map(String)).toEqual(names);

  const rude = connect({ port: echo, host: '127.0.0.1' });
  rude.write('unread', () => setTimeout(() => rude.resetAndDestroy(), 200));
  await sleep(300);
}

async function carriesEverything(route: string, flags: string) {
  const { id, ports } = await (route === 'redirect to the host'
    ? redirected(flags)
    : exposed(route, flags));
  const processes = async () =>
    Promise.all(
      (await sidecars(id)).map(async (sidecar) => {
        // The second HAProxy is a copy of LuaJIT for its first moments, so both names must count.
        const found = (await docker(`top ${sidecar}`)).match(/(socat|luajit|haproxy) .*/g) ?? [];
        // After a burst, one socat stays for each address that the clients went to.
        const shortcuts = found.filter((line) => line.includes('.sock-'));
        return found.length - new Set(shortcuts).size;
      }),
    );
  const idle = await processes();
  await sendEverything(ports);
  await expect.poll(processes, { interval: 500 }).toEqual(idle);
}

test.for(['direct', 'hop', 'late hop', 'redirect to the host'])(
  'the %s route carries everything with the default image',
  (route) => carriesEverything(route, '--relay socat'),
);

test.for([
  ['hop', ''],
  ['late hop', ''],
  ['redirect to the host', ''],
  ['direct', '--route direct'],
])('the %s route carries everything with HAProxy and flows', ([route, flags]) =>
  carriesEverything(route!, `--relay haproxy ${flags}`),
);

test('the tunnel carries everything, and keeps no socket of a connection that has ended', async () => {
  const target = await container('--network none', servers);
  const local = portsideInBackground(`expose ${target} :7 :8 :7/udp --local --json`);
  await expect.poll(() => local.output().stderr).toContain('Open on this machine');
  const { ports } = JSON.parse(local.output().stdout) as { ports: { listen: number }[] };
  await sendEverything(ports.map(({ listen }) => listen) as Ports);
  await expect
    .poll(() => docker(`exec ${target} netstat -tn`))
    .not.toMatch(/ESTAB|CLOSE_WAIT|FIN_WAIT/);
});

tidyTest("the tunnel carries everything from a container's callers", async () => {
  const { line, ports } = await twoPublished();
  const local = portsideInBackground(`${line} --local`);
  await expect.poll(() => local.output().stderr).toContain('Here `host` is this machine');
  await refused(`${line} --local`, /is taken by session .* of \S+ on /);
  await refused(`retarget ${(await sessions())[0]!.id} host`, /goes through the tunnel/);
  await refused(`${line} --local --capture`, /cannot take --capture/);
  await sendEverything(ports);
  local.child.kill();
  await local.done;
  expect(await sessions()).toEqual([]);
});

test('the kernel relay carries everything', () => carriesEverything('direct', '--relay kernel'));

// The lab's default image has socat 1.7.
for (const route of ['direct', 'hop']) {
  tidyTest(`the ${route} route carries everything with socat 1.8`, () =>
    carriesEverything(route, '--image portside-test-socat-1.8 --relay socat'),
  );
}

test("after a burst, socat's hop still follows a server that moves to another address", async () => {
  const target = await container(`--network ${await network()}`, [serve.greeting('four')]);
  const { id, port } = await start(`expose ${target} :80 --route hop`);
  const burst = async () =>
    new Set(
      await Promise.all(Array.from({ length: 30 }, () => greeting(port, '127.0.0.1', 20_000))),
    );
  const [farEnd] = await sidecars(id, 'back');
  await expect
    .poll(async () => [await burst(), await docker(`top ${farEnd}`)])
    .toEqual([new Set(['four']), expect.stringContaining('.sock-')]);
  expect(await burst()).toEqual(new Set(['four']));
  await docker(
    `exec ${target} sh -c`,
    `killall socat; (${serve.greeting('six', 80, '::1')}) >/dev/null 2>&1`,
  );
  await expect.poll(burst).toEqual(new Set(['six']));
});
