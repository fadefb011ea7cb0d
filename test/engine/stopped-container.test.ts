import { expect, onTestFinished, test } from 'vitest';
import { composeProject, service } from '../support/compose';
import {
  container,
  fetchFrom,
  holdings,
  network,
  refused,
  removeNetwork,
  serve,
  sessions,
  start,
  uniqueName,
} from '../support/engine';
import { docker, ok, portside } from '../support/run';
import { freePort, greeting, hostServer } from '../support/traffic';

const hello = [serve.greeting('hello')];

test('an alias refuses to strand the containers that share its network, and says when it holds a port', async () => {
  const port = await freePort();
  const vpn = await container(`--network ${await network()} -p ${port}:80`, hello);
  const guest = await container(`--network container:${vpn}`);
  const before = await holdings();
  await refused(
    `alias ${vpn} 80:3000`,
    new RegExp(`shares its network: ${guest}\n.*portside redirect`),
  );
  expect(await holdings()).toEqual(before);
  await docker(`stop ${guest}`);
  expect((await start(`alias ${vpn} 80:3000`)).stderr).toMatch(
    new RegExp(`While the alias has host port ${port}, .*compose up. fails. .portside redirect`),
  );
});

test('status and stop say that the stopped container was removed, and how to get it back', async () => {
  const project = await composeProject({ services: { api: service(hello), web: service([]) } });
  const plain = await container(`--network ${project.name}_default`, hello);
  const cases = [
    [project.target('api'), project.replica('api'), '`docker compose up -d api` makes it again'],
    [plain, plain, 'Make it again as you first did'],
  ];
  for (const [target, name, remedy] of cases) {
    const { id } = await start(`alias ${target} 80:3000`);
    expect((await sessions(id))[0]).not.toHaveProperty('warning');
    await docker(`rm ${name}`);
    const said = `${name} was removed while Portside had it stopped. ${remedy}`;
    expect(await sessions(id)).toMatchObject([
      { state: 'ready', warning: expect.stringContaining(said) },
    ]);
    for (const command of ['status', `status ${id}`]) expect(await ok(command)).toContain(said);
    expect(await portside(`stop ${id}`)).toMatchObject({
      status: 0,
      stderr: expect.stringContaining(said),
    });
  }
});

test('an alias gives its container back on a network whose name is no plain word', async () => {
  const net = `my net?a#b%2F é ${uniqueName('')}`;
  await docker('network create', net);
  onTestFinished(() => removeNetwork(net));
  const [api, client] = [await container('', hello), await container('')];
  for (const name of [api, client]) await docker('network connect', net, name);
  const before = await holdings();
  const { id } = await start(`alias ${api} 80:${(await hostServer('host')).port}`);
  expect(await fetchFrom(client, `${api}:80`)).toBe('host');
  await ok(`stop ${id}`);
  await expect.poll(() => fetchFrom(client, `${api}:80`)).toBe('hello');
  expect(await holdings()).toEqual(before);
  expect(await greeting((await start(['expose', api, ':80', '--network', net])).port)).toBe(
    'hello',
  );
});

test('a container that lost one of its networks comes back on it, at its fixed address', async () => {
  const [kept, lost] = [await network(), await network('--subnet 10.213.8.0/24')];
  const api = await container(`--network ${kept}`, hello);
  await docker(`network connect --alias second --ip 10.213.8.77 ${lost} ${api}`);
  const { id } = await start(`alias ${api} 80:3000`);
  await docker(`network disconnect ${lost} ${api}`);
  await ok(`stop ${id}`);
  const client = await container(`--network ${lost}`);
  expect([await fetchFrom(client, 'second:80'), await fetchFrom(client, '10.213.8.77:80')]).toEqual(
    ['hello', 'hello'],
  );
});
