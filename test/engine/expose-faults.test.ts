import { once } from 'node:events';
import { chmodSync, cpSync } from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { composeProject, service } from '../support/compose';
import {
  api,
  APP,
  container,
  holdings,
  image,
  inspect,
  network,
  refused,
  removedWithTest,
  serve,
  sessions,
  sidecars,
  start,
  stateOf,
  tidyTest,
  uniqueName,
} from '../support/engine';
import { withoutKeeper } from '../support/keeper';
import {
  docker,
  folderWith,
  ok,
  portside,
  portsideInBackground,
  ROOT,
  run,
  words,
} from '../support/run';
import { freePort, greeting, hostServer } from '../support/traffic';

const hello = [serve.greeting('hello')];

test('refuses an unknown, stopped or ambiguous target', async () => {
  const stopped = await container('', hello);
  await docker(`stop ${stopped}`);
  const shared = uniqueName('twin');
  const projects = [
    await composeProject({ services: { [shared]: service([]) } }),
    await composeProject({ services: { [shared]: service([]) } }),
  ];
  await refused(
    `expose ${stopped}x 80`,
    new RegExp(`no container or service named.*\n.*Did you mean "${stopped}"`),
  );
  await refused(`expose ${stopped} 80`, /is not running\n.*docker start/);
  await refused(
    `expose ${shared} 80`,
    new RegExp(`ambiguous\n(?=.*${projects[0]!.name})(?=.*${projects[1]!.name})`),
  );
});

tidyTest('names the holder of a port, and leaves nothing', async () => {
  const published = await freePort();
  const onNetwork = await container(`--network ${await network()} -p ${published}:80`, hello);
  const onBridge = await container('', hello);
  const session = await start(`expose ${onBridge} :80`);
  const { port } = await hostServer('mine');
  const before = await holdings();
  await refused(
    `expose ${onBridge} ${published}:80`,
    new RegExp(`in use by container ${onNetwork}`),
  );
  await refused(
    `expose ${onNetwork} ${session.port}:80`,
    new RegExp(`in use by session ${session.name} \\(${session.id}\\)\n.*portside stop`),
  );
  for (const target of [onNetwork, onBridge]) {
    await refused(
      `expose ${target} ${port}:80`,
      new RegExp(`127.0.0.1:${port} is in use by the process .*pid ${process.pid}`),
    );
  }
  await refused(`expose ${onNetwork} :80 --name ${session.name}`, /taken by a different session/);
  await refused(
    `expose ${onNetwork} :80 --image portside-test-socat-1.7 --relay kernel`,
    /kernel relay cannot serve.*nft/,
  );
  expect(await holdings()).toEqual(before);
  expect(await greeting(port)).toBe('mine');
  expect((await start(`expose ${onNetwork} ${port}-${port + 5}:80`)).port).toBe(port + 1);
});

tidyTest("explains a target on the host's network, and gives its port another number", async () => {
  const port = await freePort();
  const target = await container('--network host', [serve.greeting('hello', port, '127.0.0.1')]);
  await refused(`expose ${target}`, /is on the host's network/);
  await refused(`expose ${target} ${port}`, /is a host port already/);
  await refused(`redirect ${target} ${port}:1`, /never changes the host's rules/);
  expect(await greeting((await start(`expose ${target} :${port}`)).port)).toBe('hello');
});

tidyTest('says so when the socket may not be used', async () => {
  const folder = folderWith();
  cpSync(join(ROOT, 'dist'), folder, { recursive: true });
  chmodSync(folder, 0o755);
  const server = createServer().listen(join(folder, 'socket'));
  onTestFinished(() => void server.close());
  await once(server, 'listening');
  chmodSync(join(folder, 'socket'), 0);
  const asNobody = process.getuid?.() ? '' : 'setpriv --reuid 65534 --regid 65534 --clear-groups';
  const line = `${asNobody} node ${folder}/portside.cjs -H unix://${folder}/socket status`;
  expect(await run('env', words(line))).toMatchObject({
    status: 1,
    stderr: expect.stringMatching(/no permission.*\n.*docker group/),
  });
});

test('Ctrl-C half way leaves no container or volume', async () => {
  const target = await container('', hello);
  const slow = await image(
    `FROM ${APP}\nRUN rm /usr/bin/socat && printf '#!/bin/sh\\nsleep 60\\n' >/usr/bin/socat && chmod +x /usr/bin/socat`,
  );
  const before = await holdings();
  const running = portsideInBackground(`expose ${target} :80 --image ${slow} --name ${target}`);
  await expect
    .poll(() => docker(`ps -q --filter label=portside.managed.name=${target}`))
    .not.toBe('');
  running.child.kill('SIGINT');
  expect(await running.done).toMatchObject({ status: 130, stdout: '' });
  expect(await holdings()).toEqual(before);
});

tidyTest('commands that race for one name or port leave one session', async () => {
  const target = await container(`--network ${await network()}`, hello);
  const port = await freePort();
  const races: [string[], number[]][] = [
    [
      [`${port}:80`, `${port}:80`, `${port}:80`],
      [0, 0, 0],
    ],
    [
      [`${port}:80 --name a`, `${port}:80 --name b`],
      [0, 1],
    ],
    [
      [`${port}:80 --name a`, ':80 --name a'],
      [0, 1],
    ],
  ];
  const before = await holdings();
  for (const [lines, statuses] of races) {
    const results = await Promise.all(lines.map((line) => portside(`expose ${target} ${line}`)));
    expect(results.map(({ status }) => status).sort()).toEqual(statuses);
    const [session, ...others] = await sessions();
    expect(others).toEqual([]);
    expect(await sidecars(session!.id)).toHaveLength(1);
    expect(await greeting(session!.ports[0]!.listen)).toBe('hello');
    await ok('stop --all');
    expect(await holdings()).toEqual(before);
  }
});

tidyTest("a container whose image carries Portside's labels is left alone", async () => {
  const { id } = await start(
    `expose ${await container(`--network ${await network()}`, hello)} :80`,
  );
  const { Labels } = (await inspect((await sidecars(id))[0]!)).Config;
  const labels = Object.entries(Labels).map(
    ([key, value]) => `LABEL ${key}=${JSON.stringify(value)}`,
  );
  const impostor = removedWithTest('portside-web-1');
  const copy = await image(`FROM ${APP}\n${labels.join('\n')}`);
  await docker(`run -d --name ${impostor} ${copy} sleep 600`);
  await ok('stop --all');
  await ok('prune');
  expect(await sessions()).toEqual([]);
  expect((await inspect(impostor)).State.Running).toBe(true);
});

tidyTest('prune removes what is broken or orphaned, and nothing that works or waits', async () => {
  withoutKeeper();
  const [kept, stopped, removed] = [
    await container('', hello),
    await container('', hello),
    await container('', hello),
  ];
  const started = [];
  for (const line of [kept, stopped, removed, `${kept} --name killed`])
    started.push(await start(`expose ${line} :80`));
  await docker(`stop ${stopped}`);
  await docker(`rm -f ${removed}`);
  await docker(['kill', ...(await sidecars(started[3]!.id, 'back'))]);
  const pruned = JSON.parse(await ok('prune --json'));
  expect(pruned.sessions.map(({ id }: { id: string }) => id).sort()).toEqual(
    [started[2]!.id, started[3]!.id].sort(),
  );
  expect([await stateOf(started[0]!.id), await stateOf(started[1]!.id)]).toEqual([
    'ready',
    'waiting',
  ]);

  await docker(['rm', '-f', ...(await sidecars(started[1]!.id))]);
  expect(JSON.parse(await ok('prune --json')).volumes).toEqual([`portside-${started[1]!.id}`]);
});

test('a second sidecar in one role breaks a session, and the same command mends it', async () => {
  withoutKeeper();
  const line = `expose ${await container('', hello)} :80`;
  const { id, port } = await start(line);
  const { Config, HostConfig } = await inspect((await sidecars(id, 'back'))[0]!);
  const name = uniqueName('portside-twin');
  const Labels = { ...Config.Labels, 'portside.managed.owner': name };
  const twin = { ...Config, Hostname: '', HostConfig, Labels };
  await api.createContainer({
    _query: { name },
    _body: twin,
  } as object);
  await docker(`start ${name}`);
  expect(await sessions(id)).toMatchObject([
    { state: 'broken', reason: 'a change to it was cut short' },
  ]);
  expect(await start(line)).toMatchObject({ id, port, state: 'ready' });
  expect(await sidecars(id)).toHaveLength(2);
  expect(await greeting(port)).toBe('hello');
});

test('the supervisor restarts a relay with backoff, reaps, and stops at once', async () => {
  const target = await container(`--network ${await network()}`, [serve.greeting('hello')]);
  const { id, port } = await start(`expose ${target} :80`);
  const [sidecar] = await sidecars(id);
  for (const delay of [1, 2, 4]) {
    await docker(`exec ${sidecar} killall -9 socat`);
    await expect.poll(() => ok(`logs ${id}`)).toContain(`restarting in ${delay} s`);
    if (delay === 4)
      expect(await sessions(id)).toMatchObject([
        { state: 'broken', reason: expect.stringContaining('a relay is down') },
      ]);
    await expect.poll(() => greeting(port)).toBe('hello');
  }
  expect(await stateOf(id)).toBe('ready');
  await docker(`exec ${sidecar} sh -c`, 'sleep 0.1 & exit');
  await expect.poll(() => docker(`exec ${sidecar} ps -o stat,args`)).not.toMatch(/^Z|sleep 0.1/m);
  await docker(`stop -t 100 ${sidecar}`);
  expect((await inspect(sidecar!)).State.ExitCode).toBe(0);
});

test('no command opens a connection to the service', async () => {
  const target = await container('', [
    "socat TCP4-LISTEN:80,fork SYSTEM:'echo x >>/tmp/calls; echo hello' &",
  ]);
  const { id, port } = await start(`expose ${target} :80`);
  for (const line of [`status ${id}`, `expose ${target} :80`, `logs ${id}`]) await ok(line);
  expect(await greeting(port)).toBe('hello');
  expect(await docker(`exec ${target} cat /tmp/calls`)).toBe('x');
});
