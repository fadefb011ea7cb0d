import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { END_OF_TAR, packEntry } from '../../src/tar/header';
import { composeProject, service } from '../support/compose';
import {
  APP,
  container,
  filledVolume,
  holdings,
  image,
  inRestore,
  inspect,
  inVolume,
  refused,
  tidyTest,
  volume,
} from '../support/engine';
import { docker, folderWith, ok, portside, portsideInBackground } from '../support/run';

const tarOf = (files: Record<string, string>) =>
  Buffer.concat([
    ...Object.entries(files).map(([name, text]) => packEntry(name, text)),
    END_OF_TAR,
  ]);

test('--only holds for a plain archive, a backup and a copy', async () => {
  const [one, two] = [await filledVolume('echo old >file'), await filledVolume('echo old >file')];
  const app = await container(`-v ${one}:/one -v ${two}:/one/two`);
  const cwd = folderWith({ 'plain.tar': tarOf({ 'one/file': 'new', 'one/two/file': 'new' }) });
  const contents = () => Promise.all([one, two].map((name) => inVolume(name, 'cat file')));
  const restore = `volume restore plain.tar ${app} --replace --stop --only`;
  await ok(`${restore} ${one}`, { cwd });
  expect(await contents()).toEqual(['new', 'old']);
  await inVolume(one, 'echo old >file');
  await ok(`${restore} /one/two/`, { cwd });
  expect(await contents()).toEqual(['old', 'new']);
  await refused(`${restore} three`, /has no volume "three"\n.*at \/one\/two/, { cwd });
  await refused([...restore.split(' '), ''], /has no volume ""/, { cwd });

  // The writer of a volume that is not copied is not stopped.
  const bystander = await container(`-v ${two}:/data`);
  const { State } = await inspect(bystander);
  await ok(`volume copy ${app} ${volume()} --only /one --stop`);
  expect((await inspect(bystander)).State).toEqual(State);
});

test('a volume has one writer at a time, and is not read while it is written', async () => {
  const [name, cwd] = [await filledVolume('echo old >file'), folderWith()];
  const first = portsideInBackground(`volume restore - ${name} --replace`);
  first.child.stdin.write(packEntry('first', 'x'));
  await expect.poll(() => inRestore(name, 'ls -A')).toContain('.portside-restore');
  const input = tarOf({ second: 'x' });
  await refused(`volume restore - ${name} --replace`, /another Portside .* is writing/, { input });
  await refused(`volume backup ${name} -o a.tar`, /another Portside .* is writing/, { cwd });
  first.child.stdin.end(END_OF_TAR);
  expect((await first.done).status).toBe(0);
  expect(await inVolume(name, 'ls -A')).toBe('first');

  const fresh = volume();
  const rivals = [...'abcd'].map((mark) =>
    tarOf(Object.fromEntries(Array.from({ length: 300 }, (_, index) => [mark + index, mark]))),
  );
  const results = await Promise.all(
    rivals.map((tar) => portside(`volume restore - ${fresh} --replace`, { input: tar })),
  );
  const winners = [...'abcd'].filter((_, index) => results[index]!.status === 0);
  const marks = await inVolume(fresh, 'ls -A | cut -c1 | uniq -c');
  expect(marks).toMatch(new RegExp(`^300 [${winners.join('')}]$`));
});

tidyTest('prune lets the swap of a killed restore finish', async () => {
  const name = await filledVolume('seq 20 | xargs touch');
  // Its shell rests between moving the old data out and the new data in.
  const rest = 'mkdir() { busybox mkdir "$@" && case $1 in */undone) sleep 6 ;; esac; }';
  const shell = `#!/bin/sh\nPORTSIDE_SCRIPT='${rest}; '$PORTSIDE_SCRIPT exec /bin/sh "$@"`;
  const slow = await image(
    `FROM ${APP}\nRUN echo ${btoa(shell)} | base64 -d >/usr/bin/sh && chmod +x /usr/bin/sh`,
  );
  const running = portsideInBackground(`volume restore - ${name} --replace --image ${slow}`);
  running.child.stdin.end(tarOf({ new: 'x' }));
  await expect
    .poll(() => inRestore(name, 'ls .portside-restore'), { interval: 1 })
    .toContain('undone');
  running.child.kill('SIGKILL');
  await running.done;
  await ok('prune');
  expect(await inVolume(name, 'ls -A')).toBe('new');
});

test('a volume whose swap was cut is not backed up or copied without its old data', async () => {
  const name = await filledVolume(
    'mkdir -p .portside-restore/old; echo precious >.portside-restore/old/file',
  );
  const [cwd, before] = [folderWith(), await holdings()];
  for (const line of [`backup ${name} -o a.tar`, `copy ${name} ${volume()}`])
    await refused(`volume ${line}`, /cut off while it swapped.*\n.*\.portside-restore\/old/, {
      cwd,
    });
  expect(await holdings()).toEqual(before);
});

test('a restore to a service that is down makes no stray volume', async () => {
  const model = {
    services: { db: service([], { volumes: ['data:/data'] }) },
    volumes: { data: {} },
  };
  const project = await composeProject(model);
  const [elsewhere, here] = [{ cwd: folderWith() }, { cwd: project.folder }];
  const backup = join(elsewhere.cwd, 'db.tar');
  await project.compose('exec db touch /data/kept');
  await ok(`volume backup ${project.target('db')} -o ${backup}`);
  await project.compose('down -v -t 0');
  writeFileSync(join(project.folder, 'plain.tar'), tarOf({ 'data/file': 'x' }));

  const before = await holdings();
  await refused(
    `volume restore ${backup} db`,
    /does not exist now.*\n.*docker compose create db/,
    elsewhere,
  );
  await refused(
    `volume restore ${backup} ${project.replica('db')}`,
    /does not exist now/,
    elsewhere,
  );
  await refused('volume restore plain.tar db', /does not exist now/, here);
  await refused(`volume restore ${backup} data`, new RegExp(`${project.name}_data`), here);
  expect(await holdings()).toEqual(before);

  await project.compose('create db');
  await ok(`volume restore ${backup} ${project.target('db')}`);
  expect(await docker(`run --rm -v ${project.name}_data:/v portside-test-app ls /v`)).toBe('kept');
});
