// A port that is exposed by default stays off Compose's networks, and still goes where the service's callers go.
import { setTimeout as sleep } from 'node:timers/promises';
import { expect } from 'vitest';
import { capturing } from '../support/capture';
import { composeProject, service } from '../support/compose';
import { runShell } from '../support/connection';
import { idleFromHere, idleServerHere } from '../support/endings';
import { kindsAndStates, nodeImage, serve, start, stateOf, tidyTest } from '../support/engine';
import { hostHttpService, httpService } from '../support/http';
import { docker, ok } from '../support/run';
import {
  freePort,
  greeting,
  HANG,
  heldConnection,
  hostServer,
  hostUdpServer,
  udpClient,
} from '../support/traffic';

async function expectToGoDown(shop: Awaited<ReturnType<typeof composeProject>>) {
  expect((await shop.tryCompose('down -t 0')).stderr).not.toContain('still in use');
  expect(await docker('network ls')).not.toContain(shop.name);
}

tidyTest('compose down removes its network beside every default session on the host', async () => {
  const shop = await composeProject({ services: { api: service(serve.tcpAndUdpGreeting('api')) } });
  const here = { cwd: shop.folder };
  const ports = [
    (await start('expose api :80 :80/udp', here)).port,
    (await start('expose api', here)).port,
    (await start('forward :80 --to api', here)).port,
  ];
  await start('redirect api 81:3000', here);
  await expectToGoDown(shop);
  await shop.compose('up -d');
  for (const port of ports) await expect.poll(() => greeting(port)).toBe('api');
});

for (const relay of ['socat', 'haproxy']) {
  tidyTest(`an exposed port follows a redirect and an alias at once, on ${relay}`, async () => {
    const shop = await composeProject({
      services: { api: service(serve.tcpAndUdpGreeting('container')) },
    });
    const here = { cwd: shop.folder };
    const mine = await hostServer('host');
    await hostUdpServer('host', mine.port);
    const { port, name } = await start(`expose api :80/tcp+udp`, {
      ...here,
      env: { PORTSIDE_RELAY: relay },
    });
    const udp = udpClient(port);
    const answers = async () => [await greeting(port), String(await udp('hello')).trim()];
    expect(await answers()).toEqual(['container', 'container']);

    for (const kind of ['redirect', 'alias']) {
      await ok(`${kind} api 80:${mine.port}/tcp+udp --name mine`, here);
      expect([await answers(), await stateOf(name)], kind).toEqual([['host', 'host'], 'ready']);
      await ok('stop mine');
      await expect.poll(answers, { message: kind }).toEqual(['container', 'container']);
      expect(await stateOf(name)).toBe('ready');
    }
    await expectToGoDown(shop);
  });
}

for (const flags of ['', '--stop', '--route tunnel']) {
  tidyTest(`an exposed port follows run ${flags}, and a stop of the service`, async () => {
    const own = await freePort();
    const shop = await composeProject({
      services: { api: service([serve.greeting('container', own)]), web: service([]) },
    });
    const { port } = await start(`expose api :${own}`, { cwd: shop.folder });
    const shell = await runShell(`api ${flags}`, shop.folder);
    await hostServer('host', { port: own });
    expect(await greeting(port)).toBe('host');
    await shop.compose('stop -t 0 api');
    await expect.poll(() => greeting(port)).toBe('host');
    await shell.end();
    // With the service still stopped, no repair can take the port off the network later.
    await expectToGoDown(shop);
    await shop.compose('up -d');
    await expect.poll(() => greeting(port)).toBe('container');
  });
}

tidyTest(
  "--cut ends an exposed port's older connections, and a dead server hides no redirect",
  async () => {
    const shop = await composeProject({ services: { api: service([serve.echo(80)]) } });
    const here = { cwd: shop.folder };
    const { port } = await start('expose api :80', here);
    const echoes = await heldConnection(port);
    await start(`redirect api 80:${(await hostServer('host')).port} --cut`, here);
    expect(await echoes('after the cut').catch(() => false)).toBe(false);
    await docker(`exec ${shop.replica('api')} killall socat`);
    expect(await greeting(port)).toBe('host');
  },
);

for (const filter of ['', '--path /mine']) {
  tidyTest(
    `capture shows each request of an exposed port once, under redirect ${filter}`,
    async () => {
      await nodeImage();
      const shop = await composeProject({ services: { api: httpService() } });
      const here = { cwd: shop.folder };
      const mine = await hostHttpService('host');
      await expect
        .poll(() => docker(`exec ${shop.replica('api')} netstat -lt`))
        .toMatch(/:(80|www|http) /);
      const { port } = await start('expose api :80', here);
      const get = (path: string) =>
        fetch(`http://127.0.0.1:${port}${path}`, { headers: { connection: 'close' } }).then(
          (answer) => answer.text(),
        );
      const capture = await capturing('api 80 --http', shop.folder);
      await get('/before');
      await expect.poll(() => capture.output().stdout).toContain('/before');
      await start(`redirect api 80:${mine.http} ${filter}`, here);
      expect(await get('/mine')).toContain('host');
      await get('/other');
      await expect.poll(() => capture.output().stdout).toContain('/other');
      const lines = (await capture.interrupt()).stdout.split('\n');
      expect(lines.map((line) => /GET \S+ \d+/.exec(line)?.[0])).toEqual([
        'GET /before 200',
        'GET /mine 200',
        'GET /other 200',
      ]);
    },
  );
}

tidyTest(
  "a redirect counts an exposed port's older connection, and --allow holds for new ones",
  async () => {
    const shop = await composeProject({ services: { api: service([serve.echo(80)]) } });
    const here = { cwd: shop.folder };
    const { port } = await start('expose api :80', here);
    const mine = await hostServer('host');
    await heldConnection(port);
    const { stderr } = await start(`redirect api 80:${mine.port} --allow 192.0.2.0/24`, here);
    expect(stderr).toContain('1 connection to api was open before');
    expect([await greeting(port, '127.0.0.1', 1000), mine.connections()]).toEqual([HANG, 0]);
  },
);

tidyTest(
  'an exposed port reaches the container while a splitter only finishes its connections',
  async () => {
    const shop = await composeProject({ services: { api: service([serve.echo(80)]) } });
    const here = { cwd: shop.folder };
    const { port } = await start('expose api :80', here);
    await ok('redirect api 80:3000 --path /mine --name filter', here);
    const echoes = await heldConnection(port);
    await ok('stop filter');
    // By then the splitter takes no new connection.
    await sleep(4000);
    expect([await echoes('old'), await (await heldConnection(port))('new')]).toEqual([true, true]);
  },
);

tidyTest(
  "an exposed port's redirected connection is reset while the service stays stopped",
  async () => {
    const shop = await composeProject({ services: { api: service([serve.echo(80)]) } });
    const here = { cwd: shop.folder };
    const [{ port }, mine] = [await start('expose api :80', here), await freePort()];
    await idleServerHere(mine);
    await start(`redirect api 80:${mine}`, here);
    const ending = await idleFromHere(port);
    await shop.compose('stop -t 0');
    await expect.poll(ending).toBe('reset');
    await shop.compose('start');
    await expect.poll(kindsAndStates).toEqual(['expose ready', 'redirect ready']);
    expect((await idleFromHere(port))()).toBe('open');
  },
);
