// `run` and `connect` beside each other, beside a file, and through a suspension or a kill.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import type { ConnectionInfo } from '../../src/model/api';
import { composeProject, service } from '../support/compose';
import { runShell } from '../support/connection';
import { macWithDesktop } from '../support/desktop';
import {
  fetchFrom,
  holdings,
  idsOf,
  ownEngineTest,
  refused,
  serve,
  sessions,
  tidyTest,
} from '../support/engine';
import { watchKeeper, withoutKeeper } from '../support/keeper';
import {
  background,
  CLI,
  docker,
  ok,
  portside,
  portsideInBackground,
  run,
  words,
} from '../support/run';
import { freePort, greeting, heldConnection, hostServer } from '../support/traffic';

const addressOf = async (shell: Awaited<ReturnType<typeof runShell>>, name: string) =>
  (await shell.ask(`getent hosts ${name}`)).split(' ')[0]!;

for (const flags of ['', '--route tunnel']) {
  tidyTest(
    `a second run takes one port from the first, and cuts no connection ${flags}`,
    async () => {
      const [apiPort, workerPort] = [await freePort(), await freePort()];
      const shop = await composeProject({
        services: {
          api: service([serve.greeting('api', apiPort)]),
          worker: service([serve.greeting('worker', workerPort)]),
          db: service([serve.echo(5432)]),
        },
      });
      const before = await holdings();
      const first = await runShell(`api ${flags}`, shop.folder);
      const db = await addressOf(first, 'db');
      const echoes = await heldConnection(5432, db);

      const second = await runShell(`worker ${flags}`, shop.folder);
      await hostServer('second', { port: workerPort, host: '0.0.0.0' });
      await expect.poll(() => first.call(`worker:${workerPort}`)).toBe('second');
      expect(await echoes('after the second began')).toBe(true);
      expect(await (await heldConnection(5432, db))('a new one')).toBe(true);

      expect((await second.end()).status).toBe(0);
      expect(await echoes('after the second ended')).toBe(true);
      expect((await first.end()).status).toBe(0);
      expect(await holdings()).toEqual(before);
    },
  );
}

tidyTest(
  "a port that another project's command has yet to bind is refused, with that one's name",
  async () => {
    const port = await freePort();
    const model = { services: { api: service([serve.greeting('container', port)]) } };
    const [one, other] = await Promise.all([composeProject(model), composeProject(model)]);
    const first = await runShell('api', one.folder);
    const before = await holdings();
    const taken = new RegExp(
      `port ${port} of this machine is in use by ${one.name}@1, the \`portside run\` of api \\(pid ${first.child.pid} .*\n.*${port}:${port + 1}`,
    );
    await refused('run api -- true', taken, { cwd: other.folder });
    await refused('connect api', taken, { cwd: other.folder });
    expect(await holdings()).toEqual(before);
    await first.end();

    const racing = [one, other].map(({ folder: cwd }) =>
      portsideInBackground(['run', 'api', '--', 'sh', '-c', 'echo started; cat'], { cwd }),
    );
    const outcomes = () =>
      racing
        .map(({ output }) => output().stdout || /is in use by/.exec(output().stderr)?.[0])
        .sort();
    await expect.poll(outcomes).toEqual(['is in use by', 'started']);
    for (const { child } of racing) child.stdin.end();
    await Promise.all(racing.map(({ done }) => done));
  },
);

tidyTest(
  'a suspended run is not ready, and says on resuming what became of its callers',
  async () => {
    const port = await freePort();
    const shop = await composeProject({
      services: {
        api: service([serve.greeting('container', port)]),
        db: service([serve.echo(5432)]),
      },
    });
    const shell = await runShell('api --route tunnel', shop.folder);
    await hostServer('host', { port });
    const call = () => fetchFrom(shop.replica('db'), `api:${port}`, 'TCP', 1);
    shell.child.kill('SIGSTOP');
    try {
      expect(await ok('status')).toMatch(
        /api +redirect +waiting.*api: the command that it belongs to is suspended/s,
      );
      await expect.poll(call).toBe('container');
      expect(await ok('status')).not.toContain('ready');
    } finally {
      shell.child.kill('SIGCONT');
    }
    await expect
      .poll(() => shell.output().stderr)
      .toContain(
        'The tunnel is back. While it was down, its connections were reset, and callers went to the container.',
      );
    expect(await ok('status')).toMatch(/redirect +ready.*forward +ready/s);
    expect(await call()).toBe('host');
  },
);

tidyTest(
  'the keeper starts a killed carrier again, but not one that was disconnected',
  async () => {
    const keeper = watchKeeper();
    const port = await freePort();
    const shop = await composeProject({
      services: {
        api: service([serve.greeting('container', port)]),
        db: service([serve.greeting('db', 5432)]),
      },
    });
    const [before, here] = [await holdings(), { cwd: shop.folder }];
    await hostServer('host', { port });
    // A `run` starts the keeper in a way of its own, and this one keeps that alive.
    const shell = await runShell('', shop.folder);
    // A controller leaves tunnels alone, so the keeper must stay beside it.
    const controller = portsideInBackground('controller');
    await expect.poll(() => controller.output().stderr).toContain('watching the engine');
    const info = JSON.parse(await ok('connect api --route tunnel --json', here)) as ConnectionInfo;
    const calls = async () => [
      await fetchFrom(shop.replica('db'), `api:${port}`),
      await greeting(5432, info.neighbours[0]!.address!),
    ];
    const carrier = async () =>
      Number(/background\s+process\s+\(pid\s+(\d+)/.exec((await portside('status')).stderr)?.[1]);
    // The tunnel's program is held up as it starts, as on a busy machine, and is not ready meanwhile.
    const [nearEnd] = await idsOf({ name: ['portside-api-in-'] });
    const inside = (script: string) => docker(`exec ${nearEnd} sh -c`, script);
    const holdUp = 'touch /tmp/held; until [ -e /tmp/go ]; do sleep 0.05; done';
    await inside(`sed -i "1i os.execute '${holdUp}'" /tmp/tunnel.lua`);
    for (const signal of ['SIGKILL', 'SIGTERM']) {
      const pid = await carrier();
      await inside('rm -f /tmp/held /tmp/go');
      process.kill(pid, signal);
      await expect.poll(() => inside('ls /tmp')).toMatch(/^held$/m);
      expect((await sessions(info.sessions[0]!.id))[0]!.state).not.toBe('ready');
      await inside('touch /tmp/go');
      await expect.poll(async () => ![NaN, pid].includes(await carrier())).toBe(true);
      await expect.poll(calls).toEqual(['host', 'db']);
    }

    await shell.end();
    controller.child.kill();
    await controller.done;
    await keeper.kill();
    process.kill(await carrier(), 'SIGKILL');
    await expect.poll(calls).toEqual(['container', '']);
    expect(await ok('status')).toMatch(/redirect +waiting.*its tunnel to .* is down/s);
    await ok('connect api --route tunnel', here);
    await ok('disconnect', here);
    await expect.poll(keeper.pids).toEqual([]);
    expect(await calls()).toEqual(['container', '']);
    expect(await holdings()).toEqual(before);
  },
);

const fileFor = (mapping: string) =>
  `sessions:\n  db: { kind: expose, target: db, ports: ['${mapping}'] }\n`;

tidyTest(
  'run and a file that exposes its database on every address go together, in either order',
  async () => {
    const port = await freePort();
    const shop = await composeProject({
      services: { api: service([]), db: service([serve.echo(port)]) },
    });
    const here = { cwd: shop.folder };
    writeFileSync(join(shop.folder, 'portside.yaml'), fileFor(`0.0.0.0:${port}:${port}`));
    const first = await runShell('api', shop.folder);
    const db = await addressOf(first, 'db');
    const answers = async () => (await heldConnection(port, db))('again').catch(() => false);
    const echoes = await heldConnection(port, db);
    await ok('up', here);
    expect([await echoes('beside the file'), await answers()]).toEqual([true, true]);
    await first.end();

    const second = await runShell('api', shop.folder);
    expect(await addressOf(second, 'db')).toBe(db);
    expect(await answers()).toBe(true);
    await ok('down', here);
    expect(await answers()).toBe(true);
    expect(first.output().stderr + second.output().stderr).not.toContain('in use');
    await second.end();
  },
);

ownEngineTest(
  'on a Mac, a running neighbour keeps its port beside a profile, a file and a second run',
  async () => {
    const shop = await composeProject({
      services: {
        api: service([serve.greeting('api', 3000)], {
          environment: {
            A_URL: 'postgres://analytics:5432/x',
            B_URL: 'postgres://postgres:5432/x',
          },
        }),
        worker: service([serve.greeting('worker', 9000)]),
        analytics: service([serve.greeting('analytics', 5432)], { profiles: ['off'] }),
        postgres: service([serve.greeting('postgres', 5432)]),
      },
    });
    const mac = await macWithDesktop();
    const onMac = (line: string) => [
      ...mac.enter(shop.folder).slice(1),
      process.execPath,
      CLI,
      ...words(line),
    ];
    const command = async (line: string) => {
      const { status, stdout, stderr } = await run('nsenter', onMac(line));
      expect(status, stderr).toBe(0);
      return stdout + stderr;
    };
    const start = async (name: string) => {
      const running = background('nsenter', onMac(`run ${name} -- cat`));
      await expect.poll(() => running.output().stderr).toMatch(/Your command can reach|error/);
      return { ...running, end: () => (running.child.stdin.end(), running.done) };
    };
    const call = async () => (await mac.shell('socat -u TCP4:127.0.0.1:5432 -')).stdout;

    const api = await start('api');
    expect(api.output().stderr).toMatch(/Your command can reach postgres:5432, worker:9000\./);
    expect(api.output().stderr).toContain('analytics is not running');
    expect(await call()).toBe('postgres');

    const worker = await start('worker');
    expect(worker.output().stderr).toContain(
      'Calls to worker:9000 reach your command on port 9000.',
    );
    expect((await worker.end()).status).toBe(0);

    writeFileSync(
      join(shop.folder, 'portside.yaml'),
      fileFor('5432:5432').replace('target: db', 'target: postgres'),
    );
    await command('up');
    expect(await call()).toBe('postgres');
    await api.end();
    const hosts = await command('hosts');
    expect(hosts).toMatch(/^127\.0\.0\.1 .*\bpostgres\b/m);
    expect(hosts).not.toContain('postgres leads nowhere');
    await command('down');
  },
);

for (const flags of ['', '--route tunnel']) {
  tidyTest(
    `runs that start together, or one after another, each get their port ${flags}`,
    async () => {
      const ports = { api: await freePort(), worker: await freePort() };
      const shop = await composeProject({
        services: {
          api: service([serve.greeting('api', ports.api)]),
          worker: service([serve.greeting('worker', ports.worker)]),
        },
      });
      const start = async (name: keyof typeof ports) => {
        const shell = await runShell(`${name} ${flags}`, shop.folder);
        const server = await hostServer(name, { port: ports[name], host: '0.0.0.0' });
        return () => (server.close(), shell.end());
      };
      const [endApi, endWorker] = await Promise.all([start('api'), start('worker')]);
      // The other run takes the port back as this one ends, and must give it up again.
      expect((await endApi()).status).toBe(0);
      expect((await (await start('api'))()).status).toBe(0);
      expect((await endWorker()).status).toBe(0);
    },
  );
}

tidyTest('callers that keep trying reach a run soon after its service has stopped', async () => {
  const port = await freePort();
  const shop = await composeProject({
    services: { api: service([serve.greeting('container', port)]), web: service([]) },
  });
  const shell = await runShell('api', shop.folder);
  await hostServer('host', { port });
  const web = shop.replica('web');
  const call = `socat -u TCP4:api:${port},connect-timeout=0.05 -`;
  await docker(`exec -d ${web} sh -c`, `while :; do ${call}; sleep 0.01; done`);
  for (let round = 1; round <= 3; round++) {
    await shop.compose('stop -t 0 api');
    await expect.poll(() => shell.output().stderr.split('An alias takes').length - 1).toBe(round);
    expect(await fetchFrom(web, `api:${port}`, 'TCP', 2)).toBe('host');
    await shop.compose('start api');
    await expect.poll(() => shell.output().stderr.split('api is back').length - 1).toBe(round);
  }
});

tidyTest('a filter says so when a caller has connected before its repair', async () => {
  // The caller must connect before any repair.
  withoutKeeper();
  const port = await freePort();
  const shop = await composeProject({
    services: { api: service([serve.echo(port)]), web: service([]) },
  });
  const shell = await runShell(`api --path /mine`, shop.folder);
  shell.child.kill('SIGSTOP');
  try {
    await shop.compose('restart -t 0 api');
    const hold = `(echo; sleep 600) | socat - TCP4:api:${port},retry=50,interval=0.1 >/tmp/echo`;
    await docker(`exec -d ${shop.replica('web')} sh -c`, hold);
    await docker(`exec ${shop.replica('web')} sh -c`, 'until [ -s /tmp/echo ]; do sleep 0.1; done');
  } finally {
    shell.child.kill('SIGCONT');
  }
  const warning = '1 connection to api was open before, and stays with the container';
  await expect.poll(() => shell.output().stderr).toContain(warning);
  expect((await portside('status')).stderr).toContain(warning);
});

tidyTest('a worker that a run has stopped shows no port to other runs', async () => {
  const shop = await composeProject({
    services: { api: service([]), worker: service([]), db: service([serve.echo(5432)]) },
  });
  await runShell('worker --stop', shop.folder);
  const api = await runShell('api', shop.folder);
  expect(api.output().stderr).toContain('Your command can reach db:5432.');
});
