import { mkdirSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import {
  container,
  fetchFrom,
  inVolume,
  network,
  serve,
  sessions,
  sidecars,
  start,
  volume,
} from '../support/engine';
import { expose, fileProject } from '../support/files';
import { docker, folderWith, must, ok, ROOT, words, type Options } from '../support/run';
import { freePort, greeting, heldConnection, hostServer } from '../support/traffic';

const RELEASES = ['d8da772'];

async function build(commit: string) {
  const cwd = folderWith();
  await must('sh', ['-c', `git -C "$0" archive ${commit} | tar -x`, ROOT], { cwd });
  symlinkSync(join(ROOT, 'node_modules'), join(cwd, 'node_modules'));
  // The first release used a later p-limit, which is ESM only.
  mkdirSync(join(cwd, 'src/node_modules'));
  symlinkSync(join(ROOT, 'node_modules/p-limit-7'), join(cwd, 'src/node_modules/p-limit'));
  await must(process.execPath, ['--import', 'tsx', 'scripts/build.ts'], { cwd });
  return (line: string, options?: Options) =>
    must(process.execPath, [join(cwd, 'dist/portside.cjs'), ...words(line)], options);
}

test.for(RELEASES)('what %s made keeps working, and keeps its connections', async (commit) => {
  const old = await build(commit);
  const net = await network();
  const [direct, hop, auto, other] = [
    await freePort(),
    await freePort(),
    await freePort(),
    await freePort(),
  ];
  const web = await container(`--network ${net}`, [serve.echo(auto), serve.udpEcho(auto)]);
  const db = await container('', [serve.echo(7), serve.greeting('db')]);
  const [api, worker] = [await container(`--network ${net}`), await container(`--network ${net}`)];
  const host = await hostServer('host');
  const set = fileProject();
  const declared = {
    direct: expose(web, `${direct}:${auto}`),
    hop: expose(db, `${hop}:7`),
    auto: expose(web, 'auto'),
    alias: { kind: 'alias', target: api, ports: `80:${host.port}` },
    waiting: expose('not-there-yet', ':80'),
  };
  set.write(declared);
  await old('up', set);
  const redirect = `redirect ${worker} 80:${host.port}`;
  const { id } = JSON.parse(await old(`${redirect} --json`));
  const held = await Promise.all([direct, hop, auto].map(heldConnection));
  const all = () => docker('ps -aq --filter label=portside.managed.id');
  const made = await all();

  expect(Object.values((await set.actions('up')).steps)).toEqual(Array(5).fill('keep'));
  expect((await start(redirect)).id).toBe(id);
  expect(await all()).toBe(made);
  set.write({ other: expose(db, `${other}:80`) }, 'staging.yaml');
  expect((await set.actions('up -f staging.yaml')).steps).toEqual({ other: 'start' });
  expect(await Promise.all(held.map((echoes) => echoes('still open')))).toEqual([true, true, true]);
  expect([await fetchFrom(web, `${api}:80`), await fetchFrom(web, `${worker}:80`)]).toEqual([
    'host',
    'host',
  ]);

  // A mend brings this release's scripts to all of the session.
  const [{ id: hopId }] = (await sessions(`${set.name}/hop`)) as [{ id: string }];
  const before = await sidecars(hopId);
  await docker(`restart ${db}`);
  set.write({ ...declared, direct: undefined });
  expect((await set.actions('up')).steps).toMatchObject({ hop: 'mend', direct: 'remove' });
  expect((await sidecars(hopId)).filter((each) => before.includes(each))).toEqual([]);
  expect(await (await heldConnection(hop))('mended')).toBe(true);
  await ok('down', set);
  expect([await docker(`inspect -f {{.State.Running}} ${api}`), await greeting(hop)]).toEqual([
    'true',
    '',
  ]);

  const [source, restored] = [volume(), volume()];
  await inVolume(source, 'echo kept >file');
  await old(`volume backup ${source} -o a.tgz`, set);
  await ok(`volume restore a.tgz ${restored}`, set);
  expect(await inVolume(restored, 'cat file')).toBe('kept');
});
