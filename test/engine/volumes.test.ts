import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { connect, createServer, type Socket } from 'node:net';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import type { Context } from '../../src/docker/context';
import { runHelper } from '../../src/docker/helpers';
import { END_OF_TAR, packEntry, TYPE } from '../../src/tar/header';
import {
  APP,
  container,
  engine,
  engineSocket,
  filledVolume,
  holdings,
  inRestore,
  inspect,
  inVolume,
  ownEngineTest,
  refused,
  tidyTest,
  volume,
} from '../support/engine';
import {
  CLI,
  docker,
  folderWith,
  must,
  ok,
  portside,
  portsideInBackground,
  run,
  words,
} from '../support/run';

const TREE = `
  mkdir -p empty .hidden/deep "$(printf 'd%.0s' $(seq 120))"; echo dot >.hidden/.file; echo 'naïve' >'café 日本.txt'
  echo latin >"$(printf 'caf\\351')"; echo dash >./-rf; echo long >"$(printf 'd%.0s' $(seq 120))/$(printf 'f%.0s' $(seq 200))"
  head -c 3000000 /dev/urandom >big; ln big hard; ln -s big soft; ln -s /etc/passwd absolute; ln -s ../../../../../../up outward
  mkfifo pipe; : >none; chmod 000 none; echo s >setuid; chown 3000000:70 setuid; chmod 4751 setuid; chown 70:71 empty; chmod 1777 empty
  chown -h 5:6 soft; touch -d '2001-02-03 04:05:06' big empty .hidden/deep .hidden; chown 999:998 .; chmod 2750 .; touch -d '2002-02-02 02:02:02' .`;

const listing = (name: string) =>
  inVolume(
    name,
    `find . -exec stat -c '%n %F %a %u %g %h %Y %N' {} + | sort | od -c; find . -type f -exec md5sum {} + | sort`,
  );

test('every kind of entry comes back identical, by file, pipe and copy', async () => {
  const [source, cwd] = [await filledVolume(TREE), folderWith()];
  const expected = await listing(source);
  for (const file of ['a.tar', 'a.tar.gz']) {
    const restored = volume();
    await ok(`volume backup ${source} -o ${file}`, { cwd });
    expect(await must('tar', ['-tf', file], { cwd })).toContain(`volumes/${source}/.hidden/.file`);
    await ok(`volume restore ${file} ${restored}`, { cwd });
    expect(await listing(restored)).toBe(expected);
  }
  expect(readdirSync(cwd)).toEqual(['a.tar', 'a.tar.gz']);

  const [piped, copied] = [
    await filledVolume('echo old >old; mkdir empty; echo old >empty/old'),
    volume(),
  ];
  await ok(`volume restore - ${piped} --replace`, {
    input: (await portside(`volume backup ${source} -o -`)).bytes,
  });
  await ok(`volume copy ${source} ${copied}`);
  expect([await listing(piped), await listing(copied)]).toEqual([expected, expected]);
});

test("takes all of a container's volumes, and restores them by mount path", async () => {
  const [named, target, cwd] = [volume(), volume(), folderWith()];
  const donor = await container('-v /inherited');
  const app = await container(`-v ${named}:/data -v /data/anonymous --volumes-from ${donor}`);
  await docker(
    `exec ${app} sh -c`,
    'for d in /data /data/anonymous /inherited; do echo $d >$d/file; done',
  );
  expect((await portside(`volume backup ${app} -o live.tar`, { cwd })).stderr).toMatch(
    /Warning: .* may write/,
  );
  const { StartedAt } = (await inspect(app)).State;
  await ok(`volume backup ${app} -o a.tar --stop`, { cwd });
  expect((await inspect(app)).State).toMatchObject({
    Running: true,
    StartedAt: expect.not.stringContaining(StartedAt),
  });

  const next = await container(`-v ${target}:/inherited -v /data -v /data/anonymous`);
  const files = () => docker(`exec ${next} cat /data/file /data/anonymous/file /inherited/file`);
  await refused(`volume restore a.tar ${next} --replace`, /in use by .*\n.*--stop/, { cwd });
  await refused(`volume restore a.tar ${volume()}`, /several volumes/, { cwd });
  await ok(`volume restore a.tar ${next} --stop --replace`, { cwd });
  expect(await files()).toBe('/data\n/data/anonymous\n/inherited');

  writeFileSync(
    join(cwd, 'hand.tar'),
    Buffer.concat([packEntry('inherited/file', 'by hand\n'), END_OF_TAR]),
  );
  await ok(`volume restore hand.tar ${next} --stop --replace`, { cwd });
  expect(await files()).toBe('/data\n/data/anonymous\nby hand');
  await refused(
    `volume backup ${await container(`--rm -v ${named}:/data`)} -o b.tar --stop`,
    /would destroy it/,
    { cwd },
  );
  expect(readdirSync(cwd).sort()).toEqual(['a.tar', 'hand.tar', 'live.tar']);
});

test('reads archives made by tar, with --strip', async () => {
  const long = 'n'.repeat(150);
  const cwd = folderWith({ [`data/sub/${long}`]: 'deep', 'data/.top': 'top' });
  await must('ln', ['data/.top', 'data/twin'], { cwd });
  for (const [flags, strip] of [
    ['--format=gnu -czf a data', 1],
    ['--format=pax -cf a ./data', 2],
    ['-C data -cf a .', 0],
  ] as const) {
    const restored = volume();
    await must('tar', words(flags), { cwd });
    await ok(`volume restore a ${restored} --strip ${strip}`, { cwd });
    expect(await inVolume(restored, `cat sub/${long} .top; stat -c %h twin; ls -A`)).toBe(
      'deeptop2\n.top\nsub\ntwin',
    );
  }
});

test('a bad archive or name leaves the old data whole', async () => {
  const [source, old, cwd] = [
    await filledVolume('head -c 3000000 /dev/urandom >big'),
    await filledVolume('echo precious >file'),
    folderWith(),
  ];
  for (const file of ['a.tar', 'a.tgz']) await ok(`volume backup ${source} -o ${file}`, { cwd });
  const [tar, gzip] = [readFileSync(join(cwd, 'a.tar')), readFileSync(join(cwd, 'a.tgz'))];
  const flipped = (bytes: Buffer, at: number) =>
    Buffer.from(bytes).fill(bytes[at]! ^ 1, at, at + 1);
  const link = (name: string, linkName: string, type: string = TYPE.symlink) =>
    packEntry(name, '', { type, linkName });
  const plain = (...entries: Buffer[]) =>
    Buffer.concat([packEntry('fine', 'x'), ...entries, END_OF_TAR]);
  const archives: [Buffer, RegExp][] = [
    [tar.subarray(0, 2_000_000), /cut short/],
    [tar.subarray(0, -2048), /cut short/],
    [gzip.subarray(0, -4), /cut short/],
    [flipped(tar, 2_000_000), /checksum does not match/],
    [flipped(gzip, 2_000_000), /corrupt/],
    [Buffer.from('not an archive'.repeat(100)), /not a tar/],
    [END_OF_TAR, /holds nothing/],
    [plain(packEntry('../../file', 'x')), /outside the volume/],
    [plain(packEntry('/etc/file', 'x')), /outside the volume/],
    [plain(link('up', '../..'), packEntry('up/file', 'x')), /outside the volume/],
    [plain(link('twin', '../../file', TYPE.hardLink)), /outside the volume/],
  ];
  const [expected, before] = [await listing(old), await holdings()];
  for (const [input, message] of archives)
    await refused(`volume restore - ${old} --replace`, message, { input });
  await refused(`volume restore a.tar ${old}`, /holds data\n.*--replace/, { cwd });
  await refused(`volume restore - ${volume()}`, /cut short/, { input: archives[0]![0] });
  await refused(`volume backup ${old}x -o b.tar`, /no volume, container or service named/, { cwd });
  await refused(`volume copy ${old}x ${volume()}`, /no volume, container or service named/);
  await refused(`volume copy ${old} ${old} --replace`, /both the source and the destination/);
  expect(await listing(old)).toBe(expected);
  expect(await holdings()).toEqual(before);
});

test.for(['SIGINT', 'SIGKILL'] as const)(
  '%s during a restore leaves the old data whole',
  async (signal) => {
    const old = await filledVolume('echo precious >file');
    const user = signal === 'SIGINT' ? await container(`-v ${old}:/data`) : undefined;
    const [expected, before] = [await listing(old), await holdings()];
    const running = portsideInBackground(`volume restore - ${old} --replace --stop`);
    running.child.stdin.write(packEntry('big', Buffer.alloc(48 << 20)).subarray(0, 40 << 20));
    await expect.poll(() => inRestore(old, 'find . -name big -size +36000k')).toContain('big');
    running.child.kill(signal);
    await running.done;
    await expect.poll(holdings).toEqual(before);
    expect(await listing(old)).toBe(expected);
    if (user) expect((await inspect(user)).State.Running).toBe(true);
  },
);

ownEngineTest('a full disk leaves the old data and the old backup whole', async () => {
  const [source, small, disk] = [
    await filledVolume('head -c 6000000 /dev/urandom >big'),
    volume(),
    folderWith(),
  ];
  await must('mount', words(`-t tmpfs -o size=2m tmpfs ${disk}`));
  onTestFinished(async () => void (await run('umount', ['-l', disk])));
  writeFileSync(join(disk, 'a.tar'), 'precious');
  await docker(`volume create -o type=none -o o=bind -o device=${disk} ${small}`);
  await refused(`volume backup ${source} -o ${disk}/a.tar`, /the disk is full/);
  await refused(`volume copy ${source} ${small} --replace`, /the disk is full/);
  expect(readdirSync(disk)).toEqual(['a.tar']);
  expect(readFileSync(join(disk, 'a.tar'), 'utf8')).toBe('precious');
});

test('a backup to standard output goes to a file too, and fails when its reader leaves', async () => {
  const [source, restored, cwd] = [await filledVolume(TREE), volume(), folderWith()];
  const backup = `"${process.execPath}" "${CLI}" volume backup ${source} -o -`;
  const before = await holdings();
  const left = await run('bash', ['-o', 'pipefail', '-c', `${backup} | head -c 8`]);
  expect(left).toMatchObject({
    status: 1,
    stdout: 'portside',
    stderr: 'error: cannot write the output: its reader has left\n',
  });
  expect(await holdings()).toEqual(before);
  await must('sh', ['-c', `${backup} >a.tar`], { cwd });
  await ok(`volume restore a.tar ${restored}`, { cwd });
  expect(await listing(restored)).toBe(await listing(source));
  await refused(`volume restore b.tar ${restored}`, /cannot read b.tar/, { cwd });
  await refused(`volume restore . ${restored}`, /cannot read \./, { cwd });
});

const socket = await engineSocket();

/** A socket in front of the engine's. `meddle` takes over each download. */
function frontOfEngine(meddle: (client: Socket, engine: Socket) => void) {
  const path = join(folderWith(), 'docker.sock');
  const server = createServer((client) => {
    const engine = connect(socket).on('error', () => client.destroy());
    client.on('error', () => undefined).on('close', () => engine.destroy());
    client.on('data', (request) => {
      if (!/^GET \S+\/archive/.test(String(request))) return;
      engine.unpipe(client);
      meddle(client, engine.resume());
    });
    client.pipe(engine).pipe(client);
  }).listen(path);
  onTestFinished(() => void server.close());
  return { DOCKER_HOST: `unix://${path}` };
}

tidyTest('a backup that is cut off or interrupted keeps the older one', async () => {
  const source = await filledVolume('head -c 6000000 /dev/urandom >big');
  const [user, cwd] = [await container(`-v ${source}:/data`), folderWith({ 'a.tgz': 'precious' })];
  const before = await holdings();
  const afterAMegabyte = (act: (client: Socket) => void) =>
    frontOfEngine((client, engine) =>
      engine.on('data', (chunk) => {
        client.write(chunk);
        if (engine.bytesRead < 1_000_000) return;
        engine.pause();
        act(client);
      }),
    );
  const line = `volume backup ${source} -o a.tgz --stop`;
  await refused(line, /cut short/, { cwd, env: afterAMegabyte((client) => client.end()) });
  const running = portsideInBackground(line, {
    cwd,
    env: afterAMegabyte(() => running.child.kill('SIGINT')),
  });
  expect((await running.done).status).toBe(130);
  expect(readdirSync(cwd)).toEqual(['a.tgz']);
  expect(readFileSync(join(cwd, 'a.tgz'), 'utf8')).toBe('precious');
  expect(await holdings()).toEqual(before);
  expect(before).toContain(`${user}:running`);
});

tidyTest('prune starts what a killed --stop left stopped, and nothing else', async () => {
  const data = await filledVolume('echo precious >file');
  const [user, handled] = [await container(`-v ${data}:/d`), await container(`-v ${data}:/d`)];
  const before = await holdings();
  const running = portsideInBackground(`volume restore - ${data} --replace --stop`);
  running.child.stdin.write(packEntry('first', 'x'));
  await expect.poll(() => running.output().stderr.match(/^Stopped /gm)).toHaveLength(2);
  await ok('prune');
  expect((await inspect(user)).State.Running).toBe(false);

  running.child.kill('SIGKILL');
  await running.done;
  await docker(`start ${handled}`);
  await docker(`stop ${handled}`);
  expect((await portside('prune')).stderr).toBe(`Started ${user} again.\n`);
  await expect
    .poll(holdings)
    .toEqual(before.map((item) => item.replace(`${handled}:running`, `${handled}:exited`)));
  expect(await inVolume(data, 'ls -A; cat file')).toBe('file\nprecious');
});

test('a helper that needs no network has none', async () => {
  const routes = async (type: 'none' | 'host') => {
    const context = { engine, image: APP } as Context;
    return (await runHelper(context, { place: { type }, script: 'cat /proc/net/route' }))
      .trim()
      .split('\n')
      .slice(1);
  };
  expect(await routes('none')).toEqual([]);
  expect(await routes('host')).not.toEqual([]);
});
