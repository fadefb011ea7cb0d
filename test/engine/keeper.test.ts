import {
  appendFileSync,
  readdirSync,
  readFileSync,
  readlinkSync,
  statSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect } from 'vitest';
import { startController } from '../support/controller';
import {
  APP,
  asScript,
  container,
  engineSocket,
  fetchFrom,
  holdings,
  LAB,
  labScript,
  network,
  ownEngineTest,
  refused,
  serve,
  sessions,
  sidecars,
  start,
  tidyTest,
  uniqueName,
} from '../support/engine';
import { expose, fileProject } from '../support/files';
import { watchKeeper } from '../support/keeper';
import { Portside } from '../support/library';
import {
  docker,
  folderWith,
  ok,
  portside,
  portsideInBackground,
  type Options,
} from '../support/run';
import { cableTo, exchange, freePort, greeting, hostServer, udpClient } from '../support/traffic';

const hello = [serve.greeting('hello')];
const STARTED = /Started the keeper/;
const states = async () => [...new Set((await sessions()).map(({ state }) => state))];

/** Every kind on every route. */
async function everyRoute() {
  const net = await network();
  const servers = (name: string) => [serve.greeting(name), serve.udpGreeting(name, 53)];
  const [near, far, api, worker] = ['near', 'far', 'api', 'worker'].map(uniqueName) as [
    string,
    string,
    string,
    string,
  ];
  const flags = (name: string) => `--restart always ${name === far ? '' : `--network ${net}`}`;
  const targets = [near, far, api, worker];
  for (const name of targets) await container(flags(name), servers(name), name);
  const [client, host] = [await container(flags('client')), await hostServer('host')];
  const port = async (line: string) => (await start(line)).port;
  const ports = [
    await port(`expose ${near} :80`),
    await port(`expose ${near} :80 --route hop`),
    await port(`expose ${far} :80`),
    await port(`forward :80 --to container/${far}`),
    await port(`forward :${host.port} --to host`),
  ];
  const flows = [
    udpClient(await port(`expose ${near} :53/udp`)),
    udpClient(await port(`expose ${far} :53/udp`)),
  ];
  const listener = await start('listen :9000');
  await start(`redirect ${api} 80:${host.port}`);
  await start(`redirect ${api} 81:80 --to container/${near}`);
  await start(`redirect ${api} 82:80 --to container/${far}`);
  await start(`alias ${worker} 80:${host.port}`);
  await start(`alias to-near 80 --network ${net} --to container/${near}`);
  await start(`alias to-far 80 --network ${net} --to container/${far}`);
  const called = [`${api}:80`, `${api}:81`, `${api}:82`, `${worker}:80`, 'to-near:80', 'to-far:80'];
  const answers = () =>
    Promise.all([
      ...ports.map((each) => greeting(each)),
      ...flows.map(async (flow) => String(await flow('?\n', 500)).trim()),
      ...called.map((address) => fetchFrom(client, address)),
    ]);
  const recovers = async (message: string) => {
    const options = { message, timeout: 60_000 };
    await expect.poll(states, options).toEqual(['ready']);
    await expect
      .poll(answers, options)
      .toEqual([near, near, far, far, 'host', near, far, 'host', near, far, 'host', near, far]);
    await exchange(listener.port, message);
    await expect.poll(() => ok(`logs ${listener.id} --raw`)).toContain(message);
  };
  const recreate = async (name: string) => {
    await docker(`rm -f ${name}`);
    await docker(`run -d --name ${name} ${flags(name)} ${APP} sh -c`, asScript(servers(name)));
  };
  await recovers('the start');
  return { targets, recovers, recreate };
}

ownEngineTest(
  'every kind on every route answers again after a restart, a re-creation and an engine restart',
  async () => {
    const keeper = watchKeeper();
    const { targets, recovers, recreate } = await everyRoute();
    const first = await keeper.pids();
    await docker(['restart', ...targets]);
    await recovers('a restart');
    for (const name of targets) await recreate(name);
    await recovers('a re-creation');
    await labScript('engine.sh', ['restart', LAB]);
    await recovers('an engine restart');
    expect([first.length, await keeper.pids()]).toEqual([1, first]);
    await ok('stop --all');
  },
  300_000,
);

tidyTest(
  'twenty commands at once start one keeper, which holds nothing of theirs and leaves nothing',
  async () => {
    const keeper = watchKeeper();
    const [app, cwd] = [await container('', hello), folderWith()];
    const before = await holdings();
    const all = await Promise.all(
      Array.from({ length: 20 }, (_, index) =>
        portside(`expose ${app} :80 --name n${index}`, { cwd }),
      ),
    );
    expect(all.map(({ status }) => status)).toEqual(Array(20).fill(0));
    expect(all.filter(({ stderr }) => STARTED.test(stderr))).toHaveLength(1);
    await expect.poll(() => keeper.log().map(({ msg }) => msg)).toEqual(['watching the engine']);
    const [pid, ...others] = await keeper.pids();
    expect(others).toEqual([]);
    if (process.platform === 'linux')
      expect(['cwd', 'fd/1', 'fd/2'].map((link) => readlinkSync(`/proc/${pid}/${link}`))).toEqual([
        '/',
        '/dev/null',
        '/dev/null',
      ]);
    expect((await portside('status')).stderr).toContain(`Kept by the keeper (pid ${pid} on`);

    await ok('stop --all');
    await expect.poll(keeper.pids).toEqual([]);
    expect([readdirSync(keeper.folder), await holdings()]).toEqual([['keeper.log'], before]);
  },
  240_000,
);

tidyTest(
  'it starts only where it is needed and wanted, and comes back with the next command or up',
  async () => {
    const keeper = watchKeeper();
    const [near, far, set] = [
      await container(`--network ${await network()}`, hello),
      await container('', hello),
      fileProject(),
    ];
    const doctor = async (options?: Options) =>
      /^(\w+) +keeper +(.*)/m
        .exec((await portside('doctor', options)).stdout)!
        .slice(1)
        .join(' ');
    await start(`expose ${near} :80`);
    expect((await portside('status')).stderr).toBe(
      'Nothing keeps these sessions, and none needs it.\n',
    );
    const off = { env: { PORTSIDE_KEEPER: '0' } };
    await start(`expose ${far} :80 --name a`, off);
    const { port } = await start(`expose ${far} :80 --name b --no-keeper`);
    expect(keeper.records()).toEqual([]);
    expect((await portside('status')).stderr).toMatch(/^Nothing keeps a, b through a restart/);
    expect([await doctor(), await doctor(off)]).toEqual([
      expect.stringMatching(/^failed nothing keeps/),
      expect.stringMatching(/^ok turned off/),
    ]);

    set.write({ c: expose(near, ':80') });
    await ok('up --no-keeper', set);
    for (const command of [`expose ${near} :80`, 'up']) {
      await docker(`restart ${far}`);
      expect(await greeting(port)).toBe('');
      expect((await portside(command, set)).stderr).toMatch(STARTED);
      await expect.poll(() => greeting(port)).toBe('hello');
      expect((await portside(command, set)).stderr).not.toMatch(STARTED);
      expect(await doctor()).toMatch(/^ok the keeper/);
      expect(await keeper.kill()).toBe(true);
      expect((await portside('status')).stderr).toContain('Nothing keeps');
    }
  },
);

tidyTest('a stop during a repair stays stopped', async () => {
  const keeper = watchKeeper();
  const [app, steady] = [await container('', hello), await container('', hello)];
  const witness = await start(`expose ${steady} :80`);
  for (const delay of [0, 100, 300]) {
    const { id, port } = await start(`expose ${app} :80`);
    await docker(`kill ${app}`);
    await Promise.all([docker(`start ${app}`), sleep(delay).then(() => ok(`stop ${id}`))]);
    // Once it has mended another, it has looked at this one.
    await docker(`restart ${steady}`);
    await expect.poll(() => greeting(witness.port)).toBe('hello');
    expect([await sidecars(id), await greeting(port)]).toEqual([[], '']);
  }
  const { id } = await start(`expose ${app} :80`);
  const restarted = docker(`restart ${app}`);
  await expect.poll(() => docker('volume ls -q'), { interval: 5 }).toContain(`portside-lock-${id}`);
  await Promise.all([ok(`stop ${id}`), restarted]);
  await ok('stop --all');
  await expect.poll(keeper.pids).toEqual([]);
  expect(await docker('ps -aq --filter label=portside.managed.owner')).toBe('');
});

tidyTest(
  'it reads no label and no file, but starts what waits, and keeps its log bounded',
  async () => {
    const keeper = watchKeeper();
    const [later, set, port] = [uniqueName('later'), fileProject(), await freePort()];
    const labelled = await container('-l portside.expose=:80', hello);
    set.write({ a: expose(later, `${port}:80`) });
    await ok('up', set);
    await expect.poll(keeper.log).toHaveLength(1);
    const log = join(keeper.folder, 'keeper.log');
    appendFileSync(log, '{}\n'.repeat(90_000));
    set.write({});
    await container('', hello, later);
    await expect.poll(() => greeting(port)).toBe('hello');
    await expect.poll(() => statSync(log).size).toBeLessThan(1000);
    expect((await sessions()).map(({ name }) => name)).toEqual(['a']);
    expect((await portside('status')).stderr).toContain(
      `No controller runs, so the labels of ${labelled} are not read`,
    );
  },
);

tidyTest(
  'it gives way to a newer keeper and to a controller, and takes over when that stops',
  async () => {
    const keeper = watchKeeper();
    const app = await container('', hello);
    const line = `expose ${app} :80`;
    const { port } = await start(line);
    const [old] = await keeper.pids();
    const [path] = keeper.records() as [string];
    const pretend = (version: string) =>
      writeFileSync(path, JSON.stringify({ ...JSON.parse(readFileSync(path, 'utf8')), version }));
    pretend('99.0.0');
    expect((await start(line)).stderr).not.toMatch(STARTED);
    pretend('0.0.9');
    expect((await start(line)).stderr).toMatch(STARTED);
    await expect.poll(keeper.pids).toEqual([expect.toSatisfy((pid) => pid !== old)]);

    const controller = await startController();
    await expect.poll(keeper.pids).toEqual([]);
    expect((await start(line)).stderr).not.toMatch(STARTED);
    expect((await portside('status')).stderr).toContain(
      `Kept by a controller (pid ${controller.child.pid}`,
    );
    controller.child.kill();
    expect((await controller.done).stderr).toMatch(STARTED);
    await docker(`restart ${app}`);
    await expect.poll(() => greeting(port)).toBe('hello');
  },
);

tidyTest(
  'a suspended keeper or controller keeps nothing, and a new keeper takes over',
  async () => {
    const keeper = watchKeeper();
    const app = await container('', hello);
    const line = `expose ${app} :80`;
    const { port } = await start(line);
    async function replaceWhileSuspended(pid: number) {
      // No lock is held then, which the next command would have to wait out.
      await ok('status --wait');
      process.kill(pid, 'SIGSTOP');
      try {
        await expect.poll(async () => (await portside('status')).stderr).toContain('Nothing keeps');
        await docker(`restart ${app}`);
        await refused('status --wait-timeout 0', /not settled.*\n.*Nothing keeps/);
        expect((await start(line)).stderr).toMatch(STARTED);
        await docker(`restart ${app}`);
        await expect.poll(() => greeting(port)).toBe('hello');
      } finally {
        process.kill(pid, 'SIGCONT');
      }
    }

    const [first] = await keeper.pids();
    await expect.poll(keeper.log).toHaveLength(1);
    await replaceWhileSuspended(first!);
    await expect.poll(keeper.pids).toEqual([expect.toSatisfy((pid) => pid !== first)]);

    const controller = await startController();
    await expect.poll(keeper.pids).toEqual([]);
    await replaceWhileSuspended(controller.child.pid!);
    // The keeper sees that the controller is back at the engine's next event.
    await docker(`restart ${app}`);
    await expect.poll(keeper.pids).toEqual([]);
    controller.child.kill();
    await controller.done;
  },
);

tidyTest('it exits when the engine has been gone for long', async () => {
  const keeper = watchKeeper();
  const [app, cwd] = [await container('', hello), folderWith()];
  const cable = await cableTo(await engineSocket(), join(cwd, 'engine'));
  await ok(`-H unix://engine expose ${app} :80`, { cwd, env: { PORTSIDE_KEEPER_WAIT: '2' } });
  await expect.poll(keeper.log).toHaveLength(1);
  expect((await portside('status')).stderr, 'one engine, by another address').toContain(
    'Kept by the keeper',
  );
  cable.cut();
  await expect.poll(keeper.pids).toEqual([]);
  expect([keeper.log().at(-1)!.msg, keeper.records()]).toEqual(['exiting: the engine is gone', []]);
});

tidyTest(
  '--attach says when its target goes and returns, and the keeper stops it after a kill',
  async () => {
    const keeper = watchKeeper();
    const [app, port] = [await container('', hello), await freePort()];
    const api = await container(`--network ${await network()}`);
    const before = await holdings();
    const own = portsideInBackground(`expose ${app} ${port}:80 --attach --no-keeper`);
    await expect.poll(() => own.output().stderr).toContain('Press Ctrl-C');
    await docker(`stop ${app}`);
    await expect.poll(() => own.output().stderr).toContain(`${app} is not running. The session`);
    await docker(`start ${app}`);
    await expect.poll(() => own.output().stderr).toContain(`${app} is back.`);
    await expect.poll(() => greeting(port)).toBe('hello');
    expect(keeper.records()).toEqual([]);
    own.child.kill('SIGKILL');
    await own.done;

    // The same command without --attach must not get the session that is about to go.
    const again = await start(`expose ${app} ${port}:80`);
    expect(again.stderr).toContain('whose command was killed');
    const killed = portsideInBackground(`alias ${api} 80:3000 --attach`);
    await expect.poll(() => killed.output().stderr).toContain('Press Ctrl-C');
    killed.child.kill('SIGKILL');
    await expect.poll(async () => (await sessions()).map(({ id }) => id)).toEqual([again.id]);
    await ok(`stop ${again.id}`);
    await expect.poll(holdings).toEqual(before);
  },
);

tidyTest(
  'the library starts one only when asked, and a folder that cannot be written stops no command',
  async () => {
    const keeper = watchKeeper();
    const app = await container('', hello);
    await (await new Portside().expose(app, ':80')).stop();
    expect(keeper.records()).toEqual([]);
    const env = { XDG_STATE_HOME: join(folderWith({ file: '' }), 'file') };
    expect((await start(`expose ${app} :80`, { env })).stderr).toContain('Cannot start the keeper');
    await using session = await new Portside({ keeper: true }).expose(app, ':81');
    expect([session.state, (await keeper.pids()).length]).toEqual(['ready', 1]);
  },
);
