import { describe, expect, onTestFinished, test } from 'vitest';
import { composeProject, service } from '../support/compose';
import {
  addressOf,
  APP,
  container,
  fetchFrom,
  holdings,
  image,
  inspect,
  LAB,
  labScript,
  network,
  ownEngineTest,
  serve,
  sessions,
  sidecars,
  start,
  stateOf,
  uniqueName,
} from '../support/engine';
import { withoutKeeper } from '../support/keeper';
import { docker, ok, run } from '../support/run';
import { freePort, greeting, udpClient } from '../support/traffic';

const hello = [serve.greeting('hello')];
const withIpv6 = '--sysctl net.ipv6.conf.lo.disable_ipv6=0';

async function shellLess() {
  const name = uniqueName('bare');
  const bare = await image(`FROM ${APP}\nRUN echo hello >/hello && rm /bin/sh /bin/busybox`);
  onTestFinished(async () => void (await run('docker', ['rm', '-f', name])));
  await docker(
    `run -d --user 65534 --name ${name} ${bare} socat -U TCP-LISTEN:80,fork OPEN:/hello`,
  );
  return name;
}

describe('the first request is answered, and stop leaves nothing', () => {
  const targets: [string, string, () => Promise<string>][] = [
    [
      'a user-defined network',
      'direct',
      async () => container(`--network ${await network()}`, hello),
    ],
    ['the default bridge', 'hop', () => container('', hello)],
    [
      'an internal network',
      'hop',
      async () => container(`--network ${await network('--internal')}`, hello),
    ],
    ['no network', 'hop', () => container('--network none', hello)],
    [
      "another container's network",
      'hop',
      async () =>
        container(`--network container:${await container(`--network ${await network()}`)}`, hello),
    ],
    [
      '127.0.0.1 only',
      'hop',
      async () =>
        container(`--network ${await network()}`, [serve.greeting('hello', 80, '127.0.0.1')]),
    ],
    ['::1 only', 'hop', () => container(withIpv6, [serve.greeting('hello', 80, '::1')])],
    [
      'its own address only',
      'hop',
      () =>
        container('', [
          'echo hello >/tmp/a; socat -U TCP4-LISTEN:80,bind=$(hostname -i),fork OPEN:/tmp/a &',
        ]),
    ],
    ['no shell, not root', 'hop', shellLess],
  ];
  test.for(targets)('%s', async ([, route, make]) => {
    const target = await make();
    const [before, { State }] = [await holdings(), await inspect(target)];
    const session = await start(`expose ${target} :80`);
    expect(await greeting(session.port)).toBe('hello');
    expect(await ok(`status ${session.name}`)).toMatch(
      new RegExp(`State +ready[^]*Route +${route}[^]*socat -b`),
    );
    await ok(`stop ${session.name}`);
    expect(await holdings()).toEqual(before);
    expect((await inspect(target)).State).toEqual(State);
  });
});

test('prints the session as JSON, and the same one the second time', async () => {
  const target = await container(`--network ${await network()}`, hello);
  const port = await freePort();
  const first = await start(`expose ${target} ${port}:80`);
  expect(first).toMatchObject({
    id: expect.stringMatching(/^[0-9a-f]{8}$/),
    name: `${target}-${port}`,
    kind: 'expose',
    source: 'cli',
    target,
    state: 'ready',
    reason: null,
    ports: [{ protocol: 'tcp', address: '127.0.0.1', listen: port, to: 80, relay: 'socat' }],
  });
  const made = await sidecars(first.id);
  const byIdPrefix = await start(`expose ${(await inspect(target)).Id.slice(0, 8)} ${port}:80/TCP`);
  expect(byIdPrefix.id).toBe(first.id);
  expect(await sidecars(first.id)).toEqual(made);
});

test('gives a sidecar the least privilege', { tags: ['docker-20', 'remapped'] }, async () => {
  const { id } = await start(`expose ${await container('', hello)} :80`);
  const made = await sidecars(id);
  expect(made).toHaveLength(2);
  for (const sidecar of made) {
    const { HostConfig, Mounts } = await inspect(sidecar);
    expect(HostConfig).toMatchObject({
      CapDrop: ['ALL'],
      ReadonlyRootfs: true,
      SecurityOpt: ['no-new-privileges'],
      Privileged: false,
    });
    expect(HostConfig.PidsLimit).toBeGreaterThan(0);
    expect(HostConfig.LogConfig.Config['max-size']).toBe('10m');
    expect(Mounts.map(({ Type }: { Type: string }) => Type)).toEqual(['volume']);
    // Under userns-remap, the end on the host's network needs DAC_OVERRIDE for the session's volume.
    const allowed = HostConfig.UsernsMode === 'host' ? /\s0+2$/ : /\s0+$/;
    expect(await docker(`exec ${sidecar} grep CapEff /proc/1/status`)).toMatch(allowed);
  }
});

test(
  'picks a route for each port, and keeps a loopback port off the network',
  { tags: ['docker-20', 'remapped'] },
  async () => {
    const net = await network();
    const target = await container(`--network ${net}`, [
      serve.greeting('open'),
      serve.greeting('private', 81, '127.0.0.1'),
      serve.udpEcho(53),
    ]);
    const { id, ports } = await start(`expose ${target} :80,:81;[::1]::80 :53/udp`);
    expect(await greeting(ports[0]!.listen)).toBe('open');
    expect(await greeting(ports[1]!.listen)).toBe('private');
    expect(await greeting(ports[2]!.listen, '::1')).toBe('open');
    expect(String(await udpClient(ports[3]!.listen)('ping'))).toBe('ping');
    const front = await addressOf((await sidecars(id, 'front'))[0]!, net);
    expect(await fetchFrom(target, `${front}:${ports[0]!.listen}`)).toBe('open');
    expect(await fetchFrom(target, `${front}:${ports[1]!.listen}`)).toBe('');
  },
);

test('a large range pairs its ports in order', async () => {
  const target = await container(`--network ${await network()}`, [
    serve.greeting('first', 9001),
    serve.greeting('last', 9100),
  ]);
  const { ports } = await start(`expose ${target} :9001-9100`);
  expect([await greeting(ports[0]!.listen), await greeting(ports[99]!.listen)]).toEqual([
    'first',
    'last',
  ]);
});

test('with no ports takes what the target listens on, else what it declares', async () => {
  const listening = await container(`--network ${await network()} --expose 9`, [
    serve.greeting('hello', 18080),
    serve.udpEcho(18053),
  ]);
  await expect.poll(() => fetchFrom(listening, '127.0.0.1:18080')).toBe('hello');
  await expect.poll(() => fetchFrom(listening, '127.0.0.1:18053', 'UDP')).toBe('hi');
  const found = await start(`expose ${listening}`);
  expect(found.ports.map(({ protocol, to }) => `${to}/${protocol}`)).toEqual([
    '18053/udp',
    '18080/tcp',
  ]);
  expect(await greeting(found.ports[1]!.listen)).toBe('hello');
  expect((await start(`expose ${await container('--expose 18081')}`)).ports).toMatchObject([
    { to: 18081 },
  ]);
});

test('says when nothing listens yet, and works once something does', async () => {
  const target = await container(`--network ${await network()} ${withIpv6}`);
  const { ports, stderr } = await start(`expose ${target} :80-81`);
  expect(stderr).toContain('Nothing listens on 80, 81');
  await docker(
    `exec -d ${target} sh -c`,
    `${serve.greeting('four', 80, '127.0.0.1')} ${serve.greeting('six', 81, '::1')} wait`,
  );
  await expect.poll(() => greeting(ports[0]!.listen)).toBe('four');
  await expect.poll(() => greeting(ports[1]!.listen)).toBe('six');
});

test(
  'the direct route follows a restart and a re-creation, and never an inherited address',
  { tags: ['docker-20', 'remapped'] },
  async () => {
    const project = await composeProject({ services: { web: service(hello) } });
    const { id, port } = await start(`expose ${project.target('web')} :80 --route direct`);
    const net = `${project.name}_default`;
    const address = await addressOf(project.replica('web'), net);

    await project.compose('stop');
    const stranger = await container(`--network ${net}`, [serve.greeting('stranger')]);
    expect(await addressOf(stranger, net)).toBe(address);
    expect(await fetchFrom(stranger, `${address}:80`)).toBe('stranger');
    expect(await greeting(port)).toBe('');
    expect(await sessions(id)).toMatchObject([{ state: 'waiting', reason: 'web is not running' }]);

    await project.compose('start');
    await expect.poll(() => greeting(port)).toBe('hello');
    await project.compose('up -d --force-recreate');
    await expect.poll(() => greeting(port)).toBe('hello');
    expect(await stateOf(id)).toBe('ready');
  },
);

test('a sidecar that is up in a dead namespace is broken, and the same command mends it', async () => {
  withoutKeeper();
  const target = await container('', hello);
  const { id, port } = await start(`expose ${target} :80`);
  await docker(`restart ${target}`);
  expect((await inspect((await sidecars(id, 'back'))[0]!)).State.Running).toBe(true);
  expect(await sessions(id)).toMatchObject([
    { state: 'broken', reason: expect.stringContaining('restarted') },
  ]);
  expect(await start(`expose ${target} :80`)).toMatchObject({ id, port });
  expect(await greeting(port)).toBe('hello');
  expect(await stateOf(id)).toBe('ready');
});

ownEngineTest('sessions come back after a daemon restart, on the same ports', async () => {
  // It is the engine that must bring them back.
  withoutKeeper();
  const direct = await start(
    `expose ${await container(`--restart always --network ${await network()}`, hello)} :80`,
  );
  const line = `expose ${await container('--restart always', hello)} :80`;
  const hop = await start(line);
  await labScript('engine.sh', ['restart', LAB]);
  await expect.poll(() => greeting(direct.port)).toBe('hello');
  // Now and then Docker tries the far end before its target, and does not try again.
  const { State } = await inspect((await sidecars(hop.id, 'back'))[0]!);
  if (!State.Running) {
    expect([State.Error, await stateOf(hop.id)]).toEqual([
      expect.stringContaining('cannot join network'),
      'broken',
    ]);
    await start(line);
  }
  await expect.poll(() => greeting(hop.port)).toBe('hello');
  expect((await sessions()).map(({ state }) => state)).toEqual(['ready', 'ready']);
});
