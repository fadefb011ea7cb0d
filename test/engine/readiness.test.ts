import { expect, test } from 'vitest';
import { composeProject, service } from '../support/compose';
import { startController } from '../support/controller';
import {
  addressOf,
  APP,
  container,
  fetchFrom,
  holdings,
  image,
  inspect,
  network,
  refused,
  serve,
  sessions,
  sidecars,
  start,
  stateOf,
  tidyTest,
  uniqueName,
} from '../support/engine';
import { expose, fileProject } from '../support/files';
import { withoutKeeper } from '../support/keeper';
import { docker, ok, portside } from '../support/run';
import { freePort, greeting, hostServer, udpClient } from '../support/traffic';

const hello = [serve.greeting('hello')];

test('TLS on a target with only UDP is refused, and with both says what is left out', async () => {
  await refused(`expose ${await container('', [serve.udpEcho(53)])} --tls`, /only UDP ports/);
  const both = await container('', [serve.udpEcho(53), serve.echo(await freePort())]);
  expect((await start(`expose ${both} --tls`)).stderr).toContain('53/udp is left out');
});

test('a target that is still opening its ports is given time to finish', async () => {
  const first = await freePort();
  const opening = `for port in $(seq ${first} ${first + 39}); do socat TCP-LISTEN:$port,fork PIPE & sleep 0.05; done;`;
  // On a busy machine it must not be kept waiting for as long as a finished one would be quiet.
  const app = await container('--cpu-shares 262144', [opening]);
  expect((await start(`expose ${app}`)).ports).toHaveLength(40);
});

test('a session is not ready while a relay is starting or down, however much else it logs', async () => {
  const app = await container(`--network ${await network()}`, hello);
  const slow = await image(
    `FROM ${APP}\nRUN mv /usr/bin/socat /usr/bin/real && printf '#!/bin/sh\\nsleep 3; exec real "$@"' >/usr/bin/socat && chmod +x /usr/bin/socat`,
  );
  const starting = await start(`expose ${app} :80 --image ${slow}`);
  await docker(['restart', ...(await sidecars(starting.id))]);
  expect(await sessions(starting.id)).toMatchObject([
    { state: 'broken', reason: 'not all of its relays listen yet' },
  ]);
  await expect.poll(() => stateOf(starting.id)).toBe('ready');

  const { id } = await start(`expose ${app} :80`);
  const [sidecar] = await sidecars(id);
  const noise = 'seq 50 >/proc/1/fd/2';
  await docker(`exec ${sidecar} sh -c`, noise);
  expect(await stateOf(id)).toBe('ready');
  // Stopping its pause keeps the relay down.
  await docker(
    `exec ${sidecar} sh -c`,
    `killall -9 socat; until kill -STOP $(ps | awk '/sleep 1$/ { print $1 }'); do :; done; ${noise}`,
  );
  expect(await sessions(id)).toMatchObject([
    { state: 'broken', reason: expect.stringContaining('a relay is down') },
  ]);
});

test.for(['enable_icc=false', 'gateway_mode_ipv4=routed'])(
  'a network with %s takes the hop',
  async (option) => {
    const net = await network(`-o com.docker.network.bridge.${option}`);
    const app = await container(`--network ${net}`, [...hello, serve.udpEcho(7)]);
    const { id, ports } = await start(`expose ${app} :80 :7/udp`);
    expect(await greeting(ports[0]!.listen)).toBe('hello');
    expect(String(await udpClient(ports[1]!.listen)('ping'))).toBe('ping');
    for (const sidecar of await sidecars(id))
      expect(Object.keys((await inspect(sidecar)).NetworkSettings.Networks)).not.toContain(net);
  },
);

test('a new name and swapped sides are pointed out', async () => {
  const api = uniqueName('api');
  const project = await composeProject({ services: { [api]: service(hello) } });
  const typo = await start(`alias ${api}i 80:3000`, { cwd: project.folder });
  expect(typo.stderr).toContain(
    `${api}i is a new name: no container there has it. Did you mean "${api}"?`,
  );
  const port = await freePort();
  for (const [line, meant] of [
    [`expose ${api} 127.0.0.9:80:${port}`, `${port}:80`],
    [`redirect ${api} 3000:80`, '80:3000'],
    [`alias ${api} 3000:80`, '80:3000'],
  ] as const) {
    expect((await start(line)).stderr).toMatch(
      new RegExp(`Nothing listens on \\d+ in ${api}.* Did you mean ${meant}\\?`),
    );
  }
});

test('validate and plan refuse what up refuses, and change nothing', async () => {
  const app = await container('', hello);
  const [{ port }, busy, loop, set] = [
    await start(`expose ${app} :80`),
    await hostServer('mine'),
    await freePort(),
    fileProject(),
  ];
  await start(`redirect ${app} 81:3000`);
  set.write({
    session: expose(app, `${port}:80`),
    process: expose(app, `${busy.port}:80`),
    loop: { kind: 'forward', ports: loop, to: 'host' },
    redirected: { kind: 'redirect', target: app, ports: '81:3001' },
    kernel: { ...expose(app, ':80'), relay: 'kernel' },
    good: expose(app, ':80'),
  });
  const before = await holdings();
  const planned = await set.actions('plan');
  await refused(
    'validate',
    /session: .* in use by session[^]*process: .* in use by[^]*would loop[^]*is taken[^]*kernel relay/,
    set,
  );
  expect(await ok('validate --offline', set)).toContain('is valid');
  expect(await holdings()).toEqual(before);
  expect(await set.actions('up')).toMatchObject({ status: planned.status, steps: planned.steps });
  expect(Object.values(planned.steps)).toEqual([...Array(5).fill('failed'), 'start']);
});

tidyTest('PORTSIDE_IMAGE holds for up and the controller, and a mend keeps it', async () => {
  // It is `up` that must repair the session.
  withoutKeeper();
  const env = { PORTSIDE_IMAGE: 'portside-test-socat-1.7' };
  const [app, set] = [await container('-l portside.expose=:80', hello), fileProject()];
  const images = async () => [
    ...new Set(
      (await docker('ps --filter label=portside.managed.id --format {{.Image}}')).split('\n'),
    ),
  ];
  set.write({ a: expose(app, ':80') });
  await ok('up', { ...set, env });
  await docker(`restart ${app}`);
  expect((await set.actions('up')).steps).toEqual({ a: 'mend' });
  expect(await images()).toEqual([env.PORTSIDE_IMAGE]);
  await startController('', undefined, env);
  await expect
    .poll(async () => (await sessions()).map(({ state }) => state))
    .toEqual(['ready', 'ready']);
  expect(await images()).toEqual([env.PORTSIDE_IMAGE]);
  await refused('up', /is not an image name/, { ...set, env: { PORTSIDE_IMAGE: 'a b' } });
  await docker(`rm -f ${app}`);
  await expect.poll(() => sessions()).toHaveLength(1);
});

tidyTest('redirect and the kernel relay need no fib, and leave routed traffic alone', async () => {
  const refusesFib = await image(
    `FROM portside-test-socat-1.8\nRUN mv $(command -v nft) /usr/bin/real && printf '#!/bin/sh\\n! grep -qs fib /tmp/rules && case $* in *fib*) false ;; esac && exec real "$@"' >/usr/bin/nft && chmod +x /usr/bin/nft`,
  );
  const [outer, inner] = [await network(), await network()];
  const beyond = await container(`--network ${inner}`, [serve.greeting('beyond')]);
  const router = await container(`--network ${outer} --sysctl net.ipv4.ip_forward=1`, hello);
  const client = await container(`--network ${outer} --cap-add NET_ADMIN`);
  await docker(`network connect ${inner} ${router}`);
  // Docker 28 drops a packet that names a container of another network, so the router translates one.
  const address = '10.99.0.1';
  const into = `chain in { type nat hook prerouting priority -100; ip daddr ${address} dnat to ${await addressOf(beyond, inner)}; }`;
  await docker(
    `run --rm --network container:${router} --cap-add NET_ADMIN ${APP} nft`,
    `table ip vpn { ${into}; chain out { type nat hook postrouting priority 100; oifname != "lo" masquerade; }; }`,
  );
  await docker(`exec ${client} ip route add ${address} via ${await addressOf(router, outer)}`);
  expect(await fetchFrom(client, `${address}:80`)).toBe('beyond');

  await start(`redirect ${router} 80:${(await hostServer('host')).port} --image ${refusesFib}`);
  expect(await fetchFrom(client, `${router}:80`)).toBe('host');
  expect(await fetchFrom(client, `${address}:80`)).toBe('beyond');
  const later = await network();
  await docker(`network connect ${later} ${router}`);
  expect(await fetchFrom(await container(`--network ${later}`), `${router}:80`)).toBe('host');
  expect(
    await greeting((await start(`expose ${beyond} :80 --relay kernel --image ${refusesFib}`)).port),
  ).toBe('beyond');
  expect((await portside(`doctor --image ${refusesFib}`)).stdout).toMatch(/^ok +nft/m);
});
