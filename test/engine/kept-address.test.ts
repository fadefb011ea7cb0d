import { expect, test } from 'vitest';
import { composeProject, service } from '../support/compose';
import { runShell } from '../support/connection';
import {
  addressOf,
  container,
  fetchFrom,
  holdings,
  inspect,
  kindsAndStates,
  network,
  serve,
  sidecars,
  start,
  tidyTest,
  volume,
} from '../support/engine';
import { withoutKeeper } from '../support/keeper';
import { docker, folderWith, ok, portside } from '../support/run';
import { freePort, hostServer } from '../support/traffic';

// Callers such as nginx keep a container's address, so it must outlast the container's stop.

const hello = [serve.greeting('hello')];

/** A service on two networks, each with free addresses below its own. */
async function aboveGaps() {
  const nets = [await network(), await network()];
  const gaps = [
    await container(`--network ${nets[0]}`),
    await container(`--network ${nets[0]}`),
    await container(`--network ${nets[1]}`),
  ];
  const data = volume();
  const api = await container(`--network ${nets[0]} -v ${data}:/data`, hello);
  await docker(`network connect ${nets[1]} ${api}`);
  const client = await container(`--network ${nets[0]}`);
  await docker(['rm', '-f', ...gaps]);
  return {
    api,
    client,
    data,
    net: nets[0]!,
    addresses: () => Promise.all(nets.map((net) => addressOf(api, net))),
  };
}

test('an alias takes the address of the container that it stops, and gives it back', async () => {
  const { api, client, data, addresses } = await aboveGaps();
  const [before, held, { HostConfig }] = [await addresses(), await holdings(), await inspect(api)];
  const { id } = await start(`alias ${api} 80:${(await hostServer('host')).port}`);
  expect(await fetchFrom(client, `${before[0]}:80`)).toBe('host');
  expect((await portside(`stop ${id}`)).stderr).toBe(`Started ${api} again.\n`);
  expect([await addresses(), await holdings(), (await inspect(api)).HostConfig]).toEqual([
    before,
    held,
    HostConfig,
  ]);
  await expect.poll(() => fetchFrom(client, `${before[0]}:80`)).toBe('hello');

  await ok(`volume backup ${data} -o a.tar --stop`, { cwd: folderWith() });
  expect(await addresses()).toEqual(before);
});

test('where its address was taken meanwhile, stop names both', async () => {
  // The keeper would start the killed sidecar again.
  withoutKeeper();
  const net = await network();
  const api = await container(`--network ${net}`, hello);
  const old = await addressOf(api, net);
  const { id } = await start(`alias ${api} 80:3000`);
  await docker(['kill', ...(await sidecars(id, 'front'))]);
  expect(await addressOf(await container(`--network ${net}`), net)).toBe(old);
  const { stderr } = await portside(`stop ${id}`);
  expect(stderr).toContain(
    `${api} has moved from ${old} to ${await addressOf(api, net)} on ${net}`,
  );
});

test('an alias keeps off an address that the container is fixed to', async () => {
  const net = await network('--subnet 10.213.7.0/24');
  const api = await container(`--network ${net} --ip 10.213.7.2`, hello);
  await start(`alias ${api} 80:3000`);
  await docker(`start ${api}`);
  expect(await addressOf(api, net)).toBe('10.213.7.2');
});

tidyTest('aliases that start and stop together each keep their own address', async () => {
  const net = await network();
  const names: string[] = [];
  for (let count = 0; count < 4; count++) names.push(await container(`--network ${net}`, hello));
  const client = await container(`--network ${net}`);
  const addresses = () => Promise.all(names.map((name) => addressOf(name, net)));
  const before = await addresses();

  const declared: Record<string, object> = {};
  for (const target of names.toReversed()) {
    declared[target] = { kind: 'alias', target, ports: `80:${(await hostServer(target)).port}` };
  }
  declared.other = { kind: 'expose', target: client, ports: ':80' };
  const cwd = folderWith({ 'portside.yaml': JSON.stringify({ sessions: declared }) });
  await ok('up', { cwd });
  expect(await Promise.all(before.map((each) => fetchFrom(client, `${each}:80`)))).toEqual(names);
  await ok('down', { cwd });
  expect(await addresses()).toEqual(before);
});

tidyTest(
  'no sidecar takes the address of a stopped service that a run stands in for',
  async () => {
    const port = await freePort();
    const own = [serve.greeting('container', port)];
    const shop = await composeProject({
      services: {
        api: service(own),
        jobs: service(own, { depends_on: ['api'] }),
        web: service(hello, { depends_on: ['jobs'] }),
      },
    });
    const names = ['api', 'jobs'];
    const addresses = () =>
      Promise.all(names.map((name) => addressOf(shop.replica(name), `${shop.name}_default`)));
    const before = await addresses();
    for (const name of names) {
      const moved = await freePort();
      const shell = await runShell(`${name} ${port}:${moved}`, shop.folder);
      await shell.serve(name, moved);
    }
    const answers = () =>
      Promise.all(before.map((each) => fetchFrom(shop.replica('web'), `${each}:${port}`)));
    const known = async () =>
      (await docker(`exec ${shop.replica('web')} cat /proc/net/arp`))
        .split('\n')
        .filter((line) => before.includes(line.split(' ')[0]!))
        .sort();
    await expect.poll(answers).toEqual(names);
    const hardware = await known();
    expect(hardware).toHaveLength(2);

    await docker(['stop', '-t', '0', ...names.map((name) => shop.replica(name))]);
    // Four sessions change, one after the other.
    const states = async () => (await kindsAndStates()).sort();
    await expect
      .poll(states, { timeout: 90_000 })
      .toEqual(['alias ready', 'alias ready', 'forward ready', 'forward ready']);
    await expect.poll(answers).toEqual(names);

    await start(`expose ${shop.target('web')} :80 --route direct`);
    expect(await known()).toEqual(hardware);
    await expect.poll(answers).toEqual(names);
  },
  180_000,
);
