import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, onTestFinished, test } from 'vitest';
import {
  container,
  fetchFrom,
  image,
  network,
  nodeImage,
  removedWithTest,
  serve,
  start,
  tidyTest,
  uniqueName,
} from '../support/engine';
import { background, docker, ok } from '../support/run';
import { HANG, freePort, udpClient } from '../support/traffic';

/** `port` gets the sender's port, `later` an answer after 8 s, and `count` the tally of all else. */
const server = (address: string, port: number) => `
  const lines = []; const s = dgram.createSocket({ type: 'udp4', recvBufferSize: 4e6 });
  s.on('message', (m, from) => {
    const say = (text) => s.send(String(text), from.port, from.address);
    if (m == 'port') say(from.port);
    else if (m == 'later') setTimeout(say, 8000, 'late');
    else if (m == 'count') say(lines.length + ' from ' + new Set(lines).size);
    else if (m.length == 0) say('empty');
    else lines.push(from.port);
  });
  s.bind(${port}, '${address}', () => console.log('bound'))`;

async function serverIn(flags: string, address: string) {
  const name = removedWithTest(uniqueName('udp'));
  await docker(`run -d --name ${name} ${flags} portside-test-node node -e`, server(address, 9));
  await expect.poll(() => docker(`logs ${name}`)).toBe('bound');
  return name;
}

async function serverOnHost() {
  const port = await freePort();
  const { output } = background(process.execPath, ['-e', server('127.0.0.1', port)]);
  await expect.poll(() => output().stdout).toBe('bound');
  return port;
}

tidyTest('a UDP client keeps its source port and gets late answers, on every route', async () => {
  await nodeImage();
  const net = `--network ${await network()}`;
  const expose = async (flags: string, address: string, more = '') =>
    `expose ${await serverIn(flags, address)} 0.0.0.0::9/udp ${more}`;
  const routes = {
    'the default bridge': () => expose('', '0.0.0.0'),
    'no network, on loopback': () => expose('--network none', '127.0.0.1'),
    direct: () => expose(net, '0.0.0.0'),
    'the kernel': () => expose(net, '0.0.0.0', '--relay kernel'),
    'to the host': async () => `forward 0.0.0.0::${await serverOnHost()}/udp --to host`,
  };
  const late: Promise<Buffer>[] = [];
  for (const [route, line] of Object.entries(routes)) {
    const { port } = await start(await line());
    const ask = udpClient(port);
    late.push(udpClient(port)('later', 30_000));
    const sources = new Set<string>();
    for (let sent = 0; sent < 5; sent++) sources.add(String(await ask('port')));
    expect([...sources], route).toEqual([expect.stringMatching(/^\d+$/)]);
    // Docker's own proxy drops an empty datagram.
    if (!/direct|kernel/.test(route)) expect(String(await ask('')), route).toBe('empty');

    const caller = createSocket('udp4');
    onTestFinished(() => void caller.close());
    caller.send('port', port, '127.0.0.5');
    const [, from] = await once(caller, 'message', { signal: AbortSignal.timeout(5000) });
    expect(from.address, route).toBe('127.0.0.5');

    // Each batch is awaited, so that a busy machine slows the test and overflows no buffer.
    for (let sent = 1; sent <= 10_000; sent++) {
      caller.send('a log line', port, '127.0.0.1');
      if (sent % 100 === 0) await sleep(5).then(() => ask('port'));
    }
    await expect
      .poll(async () => String(await ask('count')), { message: route })
      .toBe('10000 from 1');
  }
  expect((await Promise.all(late)).map(String)).toEqual(late.map(() => 'late'));
});

test('a redirect carries UDP, and a flow finds a service that starts later', async () => {
  const net = `--network ${await network()}`;
  const [api, client, next] = [await container(net), await container(net), await container('')];
  await start(`redirect ${api} 53/udp --to container/${next}`);
  expect(await fetchFrom(client, `${api}:53`, 'UDP')).toBe(HANG);
  await docker(`exec -d ${next} sh -c`, `${serve.udpGreeting('next', 53)} wait`);
  await expect.poll(() => fetchFrom(client, `${api}:53`, 'UDP')).toBe('next');
});

tidyTest(
  'an image without LuaJIT still carries UDP, and the command says what it lacks',
  async () => {
    const older = await image('FROM portside-sidecar:1\nRUN rm $(command -v luajit)');
    const app = await container(`--network ${await network()}`, [
      serve.udpEcho(7),
      serve.udpEcho(8, '127.0.0.1'),
    ]);
    const { id, stderr, ports } = await start(`expose ${app} :7/udp :8/udp --image ${older}`);
    expect(ports.map(({ relay }) => relay)).toEqual(['kernel', 'socat']);
    expect(stderr).toMatch(
      /^8\/udp uses socat .*luajit.*portside image build.*new source port\.$/m,
    );
    for (const { listen } of ports) expect(String(await udpClient(listen)('hi'))).toBe('hi');
    await ok(`stop ${id}`);
  },
);
