// `portside dev`, saved runs, and `--no-callers`.
import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { composeProject, service } from '../support/compose';
import { runShell } from '../support/connection';
import { macWithDesktop } from '../support/desktop';
import {
  fetchFrom,
  holdings,
  ownEngineTest,
  refused,
  serve,
  sessions,
  tidyTest,
} from '../support/engine';
import { background, CLI, ok, portside, portsideInBackground } from '../support/run';
import { freePort } from '../support/traffic';

/** Greets each caller with its first argument, and asks the address in its second who is there. */
const PEER = `
const [name, other] = process.argv.slice(2), net = require('node:net');
net.createServer((socket) => socket.on('error', () => {}).end(name + '\\n')).listen(process.env.PORT);
console.log('in', require('node:path').basename(process.cwd()), process.env.LOG);
console.error('a complaint');
process.on('SIGINT', () => (console.log('bye'), process.exit()));
const ask = () => net.connect(...other.split(':').reverse()).on('error', () => {}).on('data', (text) => console.log('met', String(text).trim()));
setInterval(ask, 200);`;

async function project() {
  const [api, worker] = [await freePort(), await freePort()];
  const own = (name: string, PORT: number) =>
    service([serve.greeting(name, PORT)], { environment: { PORT } });
  const shop = await composeProject({
    services: { api: own('container', api), worker: own('container', worker), web: service([]) },
  });
  mkdirSync(join(shop.folder, 'src'));
  writeFileSync(join(shop.folder, 'src/peer.cjs'), PEER);
  const dev = {
    api: {
      dir: 'src',
      env: { LOG: 'debug' },
      command: `node peer.cjs "my-api-on-$PORT" worker:${worker}`,
    },
    jobs: {
      service: 'worker',
      stop: true,
      command: ['node', 'src/peer.cjs', 'my $$worker', `api:${api}`],
    },
  };
  const save = (runs: object) =>
    writeFileSync(join(shop.folder, 'portside.yaml'), JSON.stringify({ dev: runs }));
  save(dev);
  const call = (name: 'api' | 'worker') =>
    fetchFrom(shop.replica('web'), `${name}:${{ api, worker }[name]}`);
  return { ...shop, cwd: shop.folder, api, dev, save, call };
}

for (const machine of ['Linux', 'the Mac stand-in']) {
  ownEngineTest(
    `on ${machine}, dev starts the saved runs, which reach each other, and one Ctrl-C ends all`,
    async () => {
      const { cwd, api, call } = await project();
      const before = await holdings();
      const enter = machine === 'Linux' ? [] : (await macWithDesktop()).enter(join(cwd, 'src'));
      // The stand-in has process ids of its own.
      const [program, ...args] = [
        ...enter,
        'sh',
        '-c',
        '"$@" & trap "kill $!" TERM; read -r _; kill -INT $!; wait $!',
        '-',
        process.execPath,
        CLI,
        'dev',
      ];
      const running = background(program!, args, { cwd: join(cwd, 'src') });
      const lines = () => [...new Set(running.output().stdout.split('\n'))].sort();
      await expect
        .poll(
          () =>
            lines().filter((line) => line.includes('met')).length >= 2 || running.output().stderr,
        )
        .toBe(true);
      expect([await call('api'), await call('worker')]).toEqual([`my-api-on-${api}`, 'my $worker']);
      running.child.stdin.end('\n');
      const { status, stderr } = await running.done;
      expect(status).toBe(130);
      expect(lines()).toEqual([
        'api  | bye',
        'api  | in src debug',
        'api  | met my $worker',
        'jobs | bye',
        expect.stringMatching(/^jobs \| in portside-test-\w+ undefined$/),
        `jobs | met my-api-on-${api}`,
      ]);
      expect(stderr).toContain(`api  | Calls to api:${api} reach your command`);
      expect(stderr).toContain('jobs | a complaint');
      await expect.poll(() => call('worker')).toBe('container');
      await expect.poll(holdings).toEqual(before);
    },
  );
}

tidyTest(
  'dev starts no command unless it can start all, and the others outlast one that ends',
  async () => {
    const { cwd, api, dev, save, call } = await project();
    const marks = { command: 'echo >ran' };
    save({ api: marks, other: marks });
    await refused('dev', /other: .*no service named "other"/, { cwd });
    expect((await portside('validate', { cwd })).stderr).toMatch(
      /other: .*no service named "other"/,
    );
    await refused('run apy', /no run named "apy".*Did you mean "api"/s, { cwd });
    await refused('dev apy', /saves no run named "apy".*Did you mean "api"/s, { cwd });
    save({ api: marks, worker: { ...marks, dir: 'gone' } });
    await refused('dev', /the run worker needs the folder .*gone/, { cwd });
    save({ api: marks, worker: { command: ['no-such-program'] } });
    await refused('dev', /worker: there is no command "no-such-program"/, { cwd, status: 127 });
    for (const line of ['up', 'plan', 'validate', 'status', 'down']) await ok(line, { cwd });
    expect([existsSync(join(cwd, 'ran')), await sessions()]).toEqual([false, []]);

    save({
      ...dev,
      migrate: { service: 'api', no_callers: true, command: 'sleep 600 & echo $! >left; exit 3' },
    });
    const running = portsideInBackground('dev api migrate', { cwd });
    await expect
      .poll(() => running.output().stderr)
      .toContain('migrate | The command has ended with status 3.');
    expect(existsSync(`/proc/${readFileSync(join(cwd, 'left'), 'utf8').trim()}/cwd`)).toBe(false);
    await expect.poll(() => call('api')).toBe(`my-api-on-${api}`);
    running.child.kill();
    expect((await running.done).status).toBe(143);
    expect([await call('api'), await sessions()]).toEqual(['container', []]);
  },
);

tidyTest('run with no command takes the saved one, with the flags that are given', async () => {
  const { cwd, save } = await project();
  save({ api: { dir: 'src', env: { A: 1, B: 2 }, command: 'echo $A $B $(basename $PWD)' } });
  expect(await ok('run api -e B=3', { cwd })).toBe('1 3 src');
  expect(await ok(['run', 'api', '--', 'sh', '-c', 'echo "-$A"'], { cwd })).toBe('-');
  await refused('run worker', /give the command after --.*or save it/, { cwd, status: 2 });
});

tidyTest('--no-callers leaves the service alone, and works beside a run of it', async () => {
  const { cwd, api, call } = await project();
  const migration = await runShell('api --no-callers', cwd);
  expect(migration.output().stderr).toContain('api keeps its callers.');
  expect([await call('api'), await migration.ask('echo $PORT')]).toEqual([
    'container',
    String(api),
  ]);
  expect(await migration.call(`api:${api}`)).toBe('container');

  for (const flags of ['', '--stop']) {
    const own = await runShell(`api ${api}:${await freePort()} ${flags}`, cwd);
    await own.serve('mine', '$PORT');
    await expect.poll(() => migration.call(`api:${api}`)).toBe('mine');
    expect((await portside('run api --no-callers -- true', { cwd })).status).toBe(0);
    expect(await call('api')).toBe('mine');
    await own.end();
  }
  await migration.end();
  await refused('run api --no-callers --stop -- true', /cannot go with --stop/, { cwd });

  await ok('connect api --no-callers', { cwd });
  await ok('connect api --no-callers', { cwd });
  expect(await sessions()).toHaveLength(1);
  await ok('disconnect api', { cwd });
  expect(await sessions()).toEqual([]);
});
