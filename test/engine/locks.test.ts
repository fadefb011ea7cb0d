import { readlinkSync } from 'node:fs';
import { hostname } from 'node:os';
import { expect, onTestFinished, test } from 'vitest';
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
import { docker, ok, portside, run } from '../support/run';
import { hostServer } from '../support/traffic';

const here = (pid: number) => `${hostname()} ${readlinkSync('/proc/self/ns/pid')} ${pid}`;

/** Locks a session as a command of an hour ago would have. */
async function lock(id: string, holder: string) {
  const name = `portside-lock-${id}`;
  const fields = {
    format: 1,
    owner: name,
    type: 'lock',
    token: 't',
    since: Date.now() - 3_600_000,
    holder,
  };
  const labels = Object.entries(fields).map(
    ([key, value]) => `--label=portside.managed.${key}=${value}`,
  );
  await docker(['volume', 'create', ...labels, name]);
  onTestFinished(async () => void (await run('docker', ['volume', 'rm', name])));
  return name;
}

const exposed = async () => start(`expose ${await container('', [serve.greeting('hello')])} :80`);

for (const [whose, holder] of Object.entries({
  'a live process': () => here(process.pid),
  'another machine': () => 'elsewhere pid:[1] 1',
})) {
  tidyTest(`an old lock of ${whose} is not taken`, async () => {
    const { id } = await exposed();
    const name = await lock(id, holder());
    await refused(`stop ${id}`, new RegExp(`has held the lock.*\n.*docker volume rm ${name}`));
    await ok('prune');
    expect(await docker('volume ls -q')).toContain(name);
    expect(await sidecars(id)).toHaveLength(2);
  });
}

test('the lock of a container that has ended, or of a reused pid, is taken', async () => {
  for (const holder of [`elsewhere pid:[1] 1    ${'0'.repeat(64)} 1`, `${here(process.pid)}   1`]) {
    const { id } = await exposed();
    await lock(id, holder);
    await ok(`stop ${id}`);
    expect(await sidecars(id)).toEqual([]);
  }
});

tidyTest('of redirects or aliases that race for one port, one wins', async () => {
  const api = await container(`--network ${await network()}`, [serve.greeting('api')]);
  const { port } = await hostServer('host');
  for (const kind of ['redirect', 'alias']) {
    const results = await Promise.all(
      ['a', 'b', 'c'].map((name) => portside(`${kind} ${api} 80:${port} --name ${name}`)),
    );
    expect(results.map(({ status }) => status).sort(), kind).toEqual([0, 1, 1]);
    expect(results.filter(({ stderr }) => stderr.includes('is taken by session'))).toHaveLength(2);
    expect(await sessions()).toMatchObject([{ state: 'ready' }]);
    await ok('stop --all');
  }
});

test('a port is redirected once, also through a container that shares the namespace', async () => {
  const vpn = await container('', [serve.greeting('vpn')]);
  const guest = await container(`--network container:${vpn}`);
  await start(`redirect ${vpn} 80:3000`);
  await refused(`redirect ${guest} 80:3001`, /is taken by session/);
});
