import { connect } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { startController } from '../support/controller';
import {
  container,
  fetchFrom,
  holdings,
  inspect,
  network,
  refused,
  serve,
  sessions,
  sidecars,
  start,
  tidyTest,
} from '../support/engine';
import { withoutKeeper } from '../support/keeper';
import { docker, ok } from '../support/run';
import {
  exchange,
  freePort,
  greeting,
  heldConnection,
  hostServer,
  httpGet,
  udpClient,
} from '../support/traffic';

const HAPROXY = '--relay haproxy';
const serving = (text: string) => [
  serve.greeting(text),
  serve.echo(7),
  serve.udpGreeting(text, 80),
];

test('a client that half-closes before its first byte gets its answer', async () => {
  const app = await container(`--network ${await network()}`, [serve.greeting('hello')]);
  const { port } = await start(`expose ${app} :80 ${HAPROXY}`);
  const answers = new Set<string>();
  for (let calls = 0; calls < 300; calls++) answers.add(String(await exchange(port, '')));
  expect(answers).toEqual(new Set(['hello\n']));
});

tidyTest('a client that comes while the target restarts waits, and is served', async () => {
  const app = await container(`--network ${await network()}`, serving('hello'));
  const { id, port, ports } = await start(`expose ${app} :80 :7 ${HAPROXY}`);
  await docker(`stop ${app}`);
  const waiting = [exchange(port), exchange(port, '')];
  await sleep(500);
  await docker(`start ${app}`);
  expect((await Promise.all(waiting)).map(String)).toEqual(['hello\n', 'hello\n']);

  let isRestarted = false;
  const restart = docker(`restart ${app}`)
    .then(() => sleep(1500))
    .then(() => (isRestarted = true));
  const call = async (began = Date.now()) => ({
    began,
    text: await exchange(port).then(String, String),
  });
  const calls = [];
  for (; !isRestarted; await sleep(200)) calls.push(call());
  await restart;
  // An earlier call may have reached the service, and ended with it.
  const endedAt = Date.parse((await inspect(app)).State.FinishedAt);
  const later = (await Promise.all(calls)).filter(({ began }) => began > endedAt);
  expect(new Set(later.map(({ text }) => text))).toEqual(new Set(['hello\n']));

  // Until the far end from before the restart has gone, it could take the next connection and stay for it.
  await expect.poll(() => sidecars(id)).toHaveLength(2);

  // The keeper removes a far end that has finished.
  const held = await heldConnection(ports[1]!.listen);
  await ok(`retarget ${id} container/${await container('', serving('next'))}`);
  expect(await held('still')).toBe(true);
  expect(await sidecars(id)).toHaveLength(3);
  await docker(`stop ${app}`);
  await expect
    .poll(() => docker(`ps -aq --filter label=portside.managed.id=${id}`))
    .toMatch(/^\w+\n\w+$/);
});

tidyTest('retarget cuts nothing, and leaves nothing', async () => {
  const net = await network();
  const [first, second] = [
    await container(`--network ${net}`, serving('first')),
    await container('', serving('second')),
  ];
  const before = await holdings();
  const { id, name, ports } = await start(`expose ${first} :7 :80/tcp+udp ${HAPROXY}`);
  const [echo, port] = ports.map(({ listen }) => listen) as [number, number];
  const flow = udpClient(port);
  const answers = async () => [await greeting(port), String(await flow('hi\n')).trim()];
  expect(await answers()).toEqual(['first', 'first']);
  const held = [await heldConnection(echo)];

  await ok(`retarget ${name} container/${second}`);
  expect(await answers()).toEqual(['second', 'second']);
  held.push(await heldConnection(echo));
  await refused(`retarget ${name} container/none-such`, /no container named/);
  await ok(`retarget ${name} container/${first}`);
  expect(await answers()).toEqual(['first', 'first']);
  for (const echoes of held) expect(await echoes('still')).toBe(true);
  expect(await sessions()).toMatchObject([{ id, state: 'ready', target: first }]);
  expect((await ok(`status ${id}`)).match(/finishing its connections/g)).toHaveLength(2);

  await ok(`stop ${id}`);
  expect(await holdings()).toEqual(before);
});

for (const kind of ['alias', 'redirect']) {
  tidyTest(`retarget of ${kind} keeps its callers' connections`, async () => {
    // It is `prune` that must remove the finished far end.
    withoutKeeper();
    const net = `--network ${await network()}`;
    const [api, client] = [await container(net), await container(net)];
    const mine = await hostServer('mine');
    await container(`${net} --network-alias next.test`, [
      serve.greeting('next', mine.port),
      serve.echo(7),
    ]);
    const { name } = await start(`${kind} ${api} 80:${mine.port} 7 --to next.test ${HAPROXY}`);
    expect(await fetchFrom(client, `${api}:80`)).toBe('next');
    const script = `{ echo before; until [ -e /tmp/go ]; do sleep 0.1; done; echo after; } | socat -t 5 - TCP:${api}:7 | tee /tmp/heard`;
    const talk = docker(`exec ${client} sh -c`, script);
    await expect.poll(() => docker(`exec ${client} cat /tmp/heard`)).toBe('before');

    await ok(`retarget ${name} host`);
    expect(await fetchFrom(client, `${api}:80`)).toBe('mine');
    await docker(`exec ${client} touch /tmp/go`);
    expect(await talk).toBe('before\nafter');
    await expect
      .poll(async () => JSON.parse(await ok('prune --json')).containers)
      .toEqual([expect.stringMatching(/-leaving$/)]);
    expect(await sessions()).toMatchObject([{ state: 'ready', destination: 'host' }]);
  });
}

tidyTest(
  'a session that loses its far end is not mended to the destination that it had before',
  async () => {
    const [first, second] = [
      await container('', serving('first')),
      await container('', serving('second')),
    ];
    const { id, name, port } = await start(`expose ${first} :80 ${HAPROXY}`);
    await ok(`retarget ${name} container/${second}`);
    await docker(['rm', '-f', ...(await sidecars(id, 'back'))]);
    const { log } = await startController();
    await expect.poll(() => JSON.stringify(log())).toContain('gives it one again');
    expect(await sidecars(id, 'back')).toEqual([]);
    await ok(`retarget ${name} container/${second}`);
    expect(await greeting(port)).toBe('second');
  },
);

tidyTest(
  'status, the JSON and the metrics count connections, bytes and failed connects',
  async () => {
    const app = await container('', serving('hello'));
    const { id, name, ports } = await start(`expose ${app} :7 :81 ${HAPROXY}`);
    await exchange(ports[0]!.listen, '1234567890');
    await heldConnection(ports[0]!.listen);
    const unserved = exchange(ports[1]!.listen).then(String, () => '');
    const monitor = await freePort();
    await startController(`--listen ${monitor}`);
    expect(await unserved).toBe('');

    const traffic = {
      connections: 3,
      openConnections: 1,
      failedConnects: 1,
      bytesFromClients: 15,
      bytesToClients: 15,
    };
    await expect.poll(() => sessions(id)).toMatchObject([{ state: 'ready', traffic }]);
    expect(await ok(`status ${id}`)).toMatch(/3 connections, 1 open, 1 failed connect\n +15 bytes/);
    expect(await ok(`logs ${id}`)).toContain('a client came, but nothing listens on tcp port 81');
    const metrics = await (await httpGet(monitor, '/metrics')).text();
    for (const line of [
      'connections_total 3',
      'received_bytes_total 15',
      'failed_connects_total 1',
    ])
      expect(metrics).toContain(`portside_session_${line.replace(' ', `{session="${name}"} `)}\n`);
  },
);

test('a far end does not wait for a near end that has died, and takes its sockets when it is back', async () => {
  // The test looks at the session while it is broken.
  withoutKeeper();
  const { id, port } = await start(
    `expose ${await container('', serving('hello'))} :80 ${HAPROXY}`,
  );
  const [[front], [back]] = [await sidecars(id, 'front-host'), await sidecars(id, 'back')];
  await docker(`kill ${front} ${back}`);
  await docker(`start ${back}`);
  await expect.poll(async () => (await ok(`logs ${id}`)).match(/back: ready/g)).toHaveLength(2);
  await docker(`start ${front}`);
  await expect.poll(() => greeting(port)).toBe('hello');
});

test('it records, for listen and for --capture, and finds a process on ::1', async () => {
  const heard = await start(`listen :9000 ${HAPROXY}`);
  await exchange(heard.port, 'to the log');
  await expect.poll(() => ok(`logs ${heard.id}`)).toContain('to the log');

  const { port } = await hostServer('on six', { host: '::1' });
  expect(await greeting((await start(`forward :${port} --to host ${HAPROXY}`)).port)).toBe(
    'on six',
  );
  const tapped = await start(`forward :${port} --to localhost --capture ${HAPROXY}`);
  expect(await greeting(tapped.port)).toBe('on six');
  await expect.poll(() => ok(`logs ${tapped.id}`)).toContain('on six');
});

tidyTest('many ports take it unasked, with no capability, unless the image lacks it', async () => {
  const app = await container('', [serve.greeting('hello', 20_033)]);
  const relayOf = async (flags: string, env = {}) => {
    const { id, ports, stderr } = await start(`expose ${app} ${flags}`, { env });
    expect(await greeting(ports.at(-1)!.listen)).toBe('hello');
    for (const sidecar of await sidecars(id))
      expect((await inspect(sidecar)).HostConfig.CapAdd ?? []).toEqual([]);
    await ok(`stop ${id}`);
    return [...new Set(ports.map(({ relay }) => relay)), stderr];
  };
  const older = '--image portside-test-socat-1.8';
  expect((await relayOf(':20001-20033'))[0]).toBe('haproxy');
  expect((await relayOf(':20002-20033'))[0]).toBe('socat');
  expect((await relayOf(':20033', { PORTSIDE_RELAY: 'haproxy' }))[0]).toBe('haproxy');
  expect(await relayOf(`:20001-20033 ${older}`)).toEqual([
    'socat',
    expect.stringMatching(/uses socat .*portside image build/),
  ]);

  const before = await holdings();
  const { port } = await hostServer('a stranger');
  await refused(
    `expose ${app} :80 ${HAPROXY} ${older}`,
    /haproxy relay cannot serve.*portside image build/,
  );
  await refused(`expose ${app} ${port}:80 ${HAPROXY}`, /is in use by/);
  await refused(`expose ${app} :53/udp ${HAPROXY}`, /it carries TCP only/);
  await refused(`expose ${app} :80`, /PORTSIDE_RELAY: "haprox" is not one of/, {
    env: { PORTSIDE_RELAY: 'haprox' },
  });
  expect(await holdings()).toEqual(before);
});

test('an upload that ends while the answer is stalled arrives whole', async () => {
  // The keeper would replace the paused sidecar.
  withoutKeeper();
  const talksFirst = `echo 'head -c 8000000 /dev/zero; wc -c' >/tmp/s;
    socat TCP4-LISTEN:9,fork,backlog=64,rcvbuf=4096,mss=1000 'EXEC:sh /tmp/s,nofork' &`;
  const { id, port } = await start(
    `expose ${await container('', [talksFirst])} :9 --relay haproxy`,
  );
  const [back] = await sidecars(id, 'back');
  // For some of these sizes, the last bytes and the FIN come together and find the buffer nearly full.
  const sizes = Array.from({ length: 40 }, (_, index) => 540_000 + index * 5000);
  const clients = sizes.map(() => connect({ port, host: '127.0.0.1', allowHalfOpen: true }));
  clients.forEach((client, index) => client.write(Buffer.alloc(sizes[index]! - 60_000)));
  await sleep(1500);
  await docker(`pause ${back}`);
  for (const client of clients) client.end(Buffer.alloc(60_000));
  await docker(`unpause ${back}`);
  const counts = clients.map(async (client) => {
    let end = '';
    for await (const chunk of client) end = (end + chunk.subarray(-20)).slice(-20);
    return Number(end.replaceAll('\0', ''));
  });
  expect(await Promise.all(counts)).toEqual(sizes);
});

tidyTest(
  'an answer that ends before HAProxy sees the connect also ends for the client',
  async () => {
    // The keeper would replace the paused sidecar.
    withoutKeeper();
    const published = await freePort();
    const app = await container(`--cap-add NET_ADMIN -p 127.0.0.1:${published}:80`, [
      serve.greeting('hello'),
    ]);
    const inApp = (line: string) => docker(`exec ${app} sh -c`, line);
    const untilCallIs = (state: string) =>
      inApp(`until grep -q ':0050 ${state} ' /proc/net/tcp; do sleep 0.05; done`);
    const [SYN_SENT, CLOSE_WAIT] = ['02', '08'];
    // The server gets HAProxy's call only when the kernel repeats it, and by then HAProxy is paused.
    const callThrough = async (port: number, sidecar: string) => {
      await inApp(`nft 'add table inet late; add chain inet late in { type filter hook input priority 0; };
      add rule inet late in iif lo tcp dport 80 drop'`);
      const answer = exchange(port).then(String, String);
      await untilCallIs(SYN_SENT);
      await docker(`pause ${sidecar}`);
      await inApp('nft delete table inet late');
      await untilCallIs(CLOSE_WAIT);
      await docker(`unpause ${sidecar}`);
      return answer;
    };

    const { id, port } = await start(`expose ${app} :80 ${HAPROXY}`);
    const relayed = await callThrough(port, (await sidecars(id, 'back'))[0]!);
    await ok(`stop ${id}`);
    const filtered = await start(`redirect ${app} 80:${await freePort()} --path /mine`);
    const splitter = () => docker('ps -aq --filter label=portside.managed.type=splitter');
    expect([relayed, await callThrough(published, await splitter())]).toEqual([
      'hello\n',
      'hello\n',
    ]);
    await ok(`stop ${filtered.id}`);
    await expect.poll(splitter).toBe('');
  },
);
