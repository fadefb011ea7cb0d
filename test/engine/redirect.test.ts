import { expect, test } from 'vitest';
import { composeProject, service } from '../support/compose';
import {
  addressOf,
  container,
  fetchFrom,
  holdings,
  image,
  inspect,
  network,
  refused,
  serve,
  sidecars,
  start,
  stateOf,
  tidyTest,
} from '../support/engine';
import { withoutKeeper } from '../support/keeper';
import { docker, ok, run } from '../support/run';
import {
  HANG,
  freePort,
  greeting,
  heldConnection,
  hostServer,
  hostUdpServer,
  udpClient,
} from '../support/traffic';

test('moves one port of every replica, over IPv6 too, and opens no other', async () => {
  const project = await composeProject({
    services: {
      api: service([serve.greeting('container', 80, '::'), serve.greeting('other', 81)], {
        deploy: { replicas: 2 },
      }),
      web: service([]),
    },
    networks: { default: { enable_ipv6: true, ipam: { config: [{ subnet: 'fd00:77:1::/64' }] } } },
  });
  const web = project.replica('web');
  const { id } = await start(
    `redirect ${project.target('api')} 80:${(await hostServer('host')).port}`,
  );
  const [relayPort] = /(?<=LISTEN:)6\d{4}/.exec(await ok(`status ${id}`))!;
  for (const number of [1, 2]) {
    const { IPAddress, GlobalIPv6Address } = (await inspect(project.replica('api', number)))
      .NetworkSettings.Networks[`${project.name}_default`];
    expect(await fetchFrom(web, `${IPAddress}:80`)).toBe('host');
    await expect.poll(() => fetchFrom(web, `[${GlobalIPv6Address}]:80`, 'TCP6')).toBe('host');
    expect(await fetchFrom(web, `${IPAddress}:81`)).toBe('other');
    if (number === 1)
      expect(await fetchFrom(web, `${IPAddress}:${relayPort}`, 'TCP', 2)).toBe(HANG);
  }
  await refused(`redirect ${project.replica('api')} 80:1`, /port 80 of .* is taken by session/);
});

test('open TCP connections stay, UDP flows switch at once, and SIGKILL gives all back', async () => {
  // The test looks at the session while it is broken.
  withoutKeeper();
  const published = await freePort();
  const api = await container(
    `--network ${await network()} -p ${published}:7 -p ${published}:7/udp`,
    [serve.echo(7), serve.udpGreeting('container', 7)],
  );
  const { port } = await hostServer('host');
  await hostUdpServer('host', port);
  const flow = udpClient(published);
  await expect.poll(async () => String(await flow('a\n', 500))).toBe('container\n');
  const echoes = await heldConnection(published);

  const { id } = await start(`redirect ${api} 7:${port}/tcp+udp`);
  expect(await greeting(published)).toBe('host');
  expect(String(await flow('b\n'))).toBe('host\n');
  expect(await echoes('still here')).toBe(true);

  await docker(['kill', ...(await sidecars(id, `in-${api}`))]);
  expect(await (await heldConnection(published))('back')).toBe(true);
  expect(String(await flow('c\n'))).toBe('container\n');
  expect(await stateOf(id)).toBe('broken');
});

test('an nginx that resolved the name at its start reaches the host', async () => {
  const net = await network();
  const api = await container(`--network ${net}`, [
    'echo container >/tmp/index.html; httpd -h /tmp;',
  ]);
  const config = `pid /tmp/pid; events {} http { access_log off; server { listen 80; location / { proxy_pass http://${api}; } } }`;
  const nginx = await container(`--network ${net}`, [
    `echo '${config}' >/tmp/conf; nginx -c /tmp/conf;`,
  ]);
  const page = async () =>
    (await run('docker', ['exec', nginx, 'wget', '-qO-', 'http://127.0.0.1'])).stdout;
  await expect.poll(page).toBe('container');
  const { id } = await start(
    `redirect ${api} 80:${(await hostServer('HTTP/1.0 200 OK\r\n\r\nhost')).port}`,
  );
  expect(await page()).toBe('host');
  await ok(`stop ${id}`);
  expect(await page()).toBe('container');
});

for (const kind of ['redirect', 'alias']) {
  tidyTest(`${kind} takes every form of destination, for TCP and UDP`, async () => {
    const both = (text: string) => serve.tcpAndUdpGreeting(text, 90);
    const project = await composeProject({
      services: { api: service([]), near: service(both('near')), web: service([]) },
    });
    const far = await container('', both('far'));
    const address = await addressOf(project.replica('near'), `${project.name}_default`);
    const forms = {
      'service/near': 'near',
      near: 'near',
      [address]: 'near',
      [`container/${far}`]: 'far',
    };
    for (const [to, answer] of Object.entries(forms)) {
      const { id } = await start(`${kind} ${project.target('api')} 80:90/tcp+udp --to ${to}`);
      expect(await fetchFrom(project.replica('web'), 'api:80'), to).toBe(answer);
      expect(await fetchFrom(project.replica('web'), 'api:80', 'UDP'), to).toBe(answer);
      await ok(`stop ${id}`);
    }
  });
}

test('moves a port within a container, and refuses loops', async () => {
  const published = await freePort();
  const api = await container(`-p ${published}:80`, [
    serve.greeting('eighty'),
    serve.greeting('inner', 81, '127.0.0.1'),
  ]);
  await refused(`redirect ${api} 80 --to container/${api}`, /would loop/);
  await refused(`redirect ${api} 80 --to ${await addressOf(api, 'bridge')}`, /would loop/);
  await refused(`redirect ${api} 80:${published}`, /would loop/);
  const { id } = await start(`redirect ${api} 80:81 --to container/${api}`);
  expect(await greeting(published)).toBe('inner');
  expect(await sidecars(id)).toHaveLength(1);
});

tidyTest('says when the image has no nft, or the kernel no owned tables', async () => {
  const published = await freePort();
  const api = await container(`-p ${published}:80`, [serve.greeting('container')]);
  const likeOldKernel = await image(
    `FROM portside-test-socat-1.7\nRUN printf '#!/bin/sh\\necho "Error: Could not process rule: Operation not supported" >&2; exit 1' >/usr/bin/nft && chmod +x /usr/bin/nft`,
  );
  const before = await holdings();
  await refused(`redirect ${api} 80:3000 --image portside-test-socat-1.7`, /the image has no nft/);
  await refused(
    `redirect ${api} 80:3000 --image ${likeOldKernel}`,
    /Operation not supported\n.*owned tables/,
  );
  expect(await holdings()).toEqual(before);
  expect(await greeting(published)).toBe('container');
});
