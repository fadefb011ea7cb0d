import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { composeProject } from '../support/compose';
import {
  addressOf,
  APP,
  container,
  fetchFrom,
  holdings,
  network,
  nft,
  nodeImage,
  ownEngineTest,
  refused,
  serve,
  sessions,
  sidecars,
  start,
  stateOf,
  tidyTest,
} from '../support/engine';
import { callerIn, callerService, ECHO_SERVICE } from '../support/faults';
import { withoutKeeper } from '../support/keeper';
import { LIBRARY, Portside } from '../support/library';
import { background, docker, folderWith, must, ok, portside, words } from '../support/run';
import { greeting } from '../support/traffic';
import { withoutRoot } from '../support/user';

/** A server that greets, and a container that can call it. */
async function pair() {
  const net = await network();
  const target = await container(`--network ${net}`, [serve.greeting('hello')]);
  const caller = await container(`--network ${net}`);
  return { net, target, caller, call: (from = caller) => fetchFrom(from, `${target}:80`) };
}

/** All that a fault could leave in a container's network namespace. */
async function namespaceOf(target: string) {
  const tables = await nft(`container:${target}`, 'list tables');
  const rest = await docker(`exec ${target} sh -c`, 'ls /sys/class/net; ip rule; ip route');
  return `${tables}\n${rest}`;
}

tidyTest(
  '--from follows its caller through a restart, and never hits the heir of its address',
  async () => {
    const { net, target, caller, call } = await pair();
    const other = await container(`--network ${net}`);
    const { name } = await start(`fault ${target} --down --from ${caller}`);
    expect([await call(), await call(other)]).toEqual(['', 'hello']);
    await docker(`restart -t 0 ${caller}`);
    await ok('status --wait');
    expect([await call(), await call(other)]).toEqual(['', 'hello']);
    await ok(`stop ${name}`);
    await refused(
      `fault ${target} --down --from ${caller}x`,
      /no container or service named .*Did you mean/s,
    );
  },
);

tidyTest('with no keeper, the heir of a caller is spared from its first packet', async () => {
  withoutKeeper();
  const { net, target, caller, call } = await pair();
  const address = await addressOf(caller, net);
  const { name } = await start(`fault ${target} --down --from ${caller}`);
  expect(await call()).toBe('');
  await docker(
    `create --name ${caller}-heir --network ${net} ${APP} sh -c`,
    `hostname -i; nc ${target} 80`,
  );
  await docker(`kill ${caller}`);
  expect(await docker(`start -a ${caller}-heir`)).toBe(`${address}\nhello`);
  expect(await stateOf(name)).toBe('broken');
});

tidyTest(
  'a fault follows a restart of its target, and leaves nothing in its namespace',
  async () => {
    const { target, call } = await pair();
    const { name } = await start(`fault ${target} --down`);
    await docker(`restart -t 0 ${target}`);
    await ok('status --wait');
    await expect.poll(() => docker(`exec ${target} nc 127.0.0.1 80`).catch(String)).toBe('hello');
    expect(await call()).toBe('');
    await ok(`stop ${name}`);
    expect(await call()).toBe('hello');
    expect(await namespaceOf(target)).not.toContain('portside');
  },
);

tidyTest('with no keeper, a fault ends when its sidecar is killed, and after --for', async () => {
  withoutKeeper();
  const { target, call } = await pair();
  const [before, held] = [await namespaceOf(target), await holdings()];
  const { id } = await start(`fault ${target} --delay 1m --bandwidth 1mbit`);
  expect(await namespaceOf(target)).not.toBe(before);
  const device = '/sys/class/net/portside0';
  expect(await docker(`exec ${target} cat ${device}/mtu ${device}/tx_queue_len`)).toBe(
    '65535\n8192',
  );
  await docker(`kill ${await sidecars(id)}`);
  expect(await call()).toBe('hello');
  expect(await namespaceOf(target)).toBe(before);
  await ok('prune');

  const timed = await start(`fault ${target} --down --for 6s`);
  expect(await call()).toBe('');
  await expect.poll(call).toBe('hello');
  await expect.poll(() => stateOf(timed.name)).toBe('stopped');
  await docker(`restart -t 0 ${await sidecars(timed.id)}`);
  expect(await call()).toBe('hello');
  // The same command starts it anew.
  await start(`fault ${target} --down --for 6s`);
  expect(await call()).toBe('');
  await expect.poll(() => stateOf(timed.name)).toBe('stopped');
  await ok('prune');
  expect([await namespaceOf(target), await holdings()]).toEqual([before, held]);
});

tidyTest(
  'a fault holds, or in a user namespace says that the kernel forbids it',
  async () => {
    const { target, call } = await pair();
    const { status, stderr } = await portside(`fault ${target} --delay 300ms --name slow`);
    const began = Date.now();
    expect(await call()).toBe('hello');
    // Only recent kernels forbid it.
    if (status !== 0 && process.env.ENGINE === 'remapped') {
      expect(stderr).toMatch(/lets no rule change a packet under userns-remap/);
      expect(await sessions()).toEqual([]);
    } else {
      expect([status, Date.now() - began > 600]).toEqual([0, true]);
      await ok('stop slow');
    }
  },
  { tags: ['remapped'] },
);

tidyTest(
  'the keeper removes a fault whose time is over, also for a user without root',
  async () => {
    const { target, call } = await pair();
    const [program, ...args] = (await withoutRoot()).cli;
    await must(program!, [...args, ...words(`fault ${target} --down --for 5s`)]);
    expect(await call()).toBe('');
    await expect.poll(sessions).toEqual([]);
    expect(await call()).toBe('hello');
  },
);

async function program(code: string) {
  const start = `const portside = new (require(${JSON.stringify(LIBRARY)}).Portside)();`;
  const script = `${start} (async () => { ${code}; console.log('ready'); process.stdin.resume(); })()`;
  const running = background(process.execPath, ['-e', script]);
  await expect.poll(() => running.output().stdout || running.output().stderr).toBe('ready');
  return running;
}

tidyTest(
  "a library's fault ends with its process, also after a repair and with no keeper",
  async () => {
    withoutKeeper();
    const { target, call } = await pair();
    for (const end of ['exit', 'kill']) {
      const { child } = await program(`await portside.fault('${target}', { down: true })`);
      if (end === 'kill') {
        await docker(`restart -t 0 ${target}`);
        await ok('status --wait');
        const [{ id }] = (await sessions()) as [{ id: string }];
        await expect
          .poll(async () => docker(`exec ${await sidecars(id)} ls /tmp`))
          .toContain('fault-leash');
      }
      expect(await call()).toBe('');
      if (end === 'kill') child.kill('SIGKILL');
      else child.stdin.end();
      await once(child, 'exit');
      await expect.poll(call, { timeout: 8000 }).toBe('hello');
      await ok('prune');
      expect(await sessions()).toEqual([]);
    }
  },
);

tidyTest('with endsWithProcess, any session of a killed program is stopped', async () => {
  const { target } = await pair();
  const { child } = await program(`
    await portside.expose('${target}', ':80', { endsWithProcess: true });
    await portside.fault('${target}', 80, { hang: true });
    await portside.fault('${target}', { loss: '0%', endsWithProcess: false, name: 'lasting' })`);
  expect(await sessions()).toHaveLength(3);
  child.kill('SIGKILL');
  await expect.poll(sessions).toMatchObject([{ name: 'lasting', state: 'ready' }]);
});

tidyTest('a fault hits each kind of exposed port, and spares calls from within', async () => {
  const target = await container('', [
    serve.greeting('hello'),
    serve.greeting('shy', 81, '127.0.0.1'),
  ]);
  const { ports } = await start(`expose ${target} :80 :81`);
  const greetings = () => Promise.all(ports.map(({ listen }) => greeting(listen)));
  const library = new Portside();
  {
    await using _ = await library.fault(target, { delay: 300 });
    const began = Date.now();
    expect(await greetings()).toEqual(['hello', 'shy']);
    expect(Date.now() - began).toBeGreaterThan(600);
  }
  {
    await using _ = await library.fault(target, { status: 500, path: '/nothing' });
    expect(await greetings()).toEqual(['hello', 'shy']);
  }
  await using down = await library.fault(target, { down: true });
  expect(await greetings()).toEqual(['', '']);
  expect(await docker(`exec ${target} nc 127.0.0.1 81`)).toBe('shy');
  await down.stop();
  expect(await greetings()).toEqual(['hello', 'shy']);
});

ownEngineTest('a change of values in the file cuts no connection', async () => {
  await nodeImage();
  const shop = await composeProject(
    { services: { echo: ECHO_SERVICE, app: callerService() } },
    '--wait',
  );
  const call = callerIn(shop.replica('app'));
  const up = async (values: string) => {
    const text = `sessions:\n  slow: { kind: fault, target: echo, from: app, ${values} }\n`;
    writeFileSync(join(shop.folder, 'portside.yaml'), text);
    return ok('up', { cwd: shop.folder });
  };
  await up('delay: 100ms');
  let isOver = false;
  const times: number[] = [];
  const steady = (async () => {
    while (!isOver) times.push((await call.timed('echo echo 7')).ms);
  })();
  expect(await up('delay: 0.1s')).toMatch(/unchanged|kept/i);
  await up('delay: 400ms, bandwidth: 1mbit');
  isOver = true;
  await steady;
  // The fault has held throughout.
  expect(Math.min(...times)).toBeGreaterThan(100);
  expect((await call.timed('echo echo 7')).ms).toBeGreaterThan(400);
  await ok('down', { cwd: shop.folder });
  expect([await call('echo echo 7'), await call('events')]).toEqual(['echo', []]);
});

tidyTest('a fault that cannot work is refused, and nothing is left', async () => {
  const { target } = await pair();
  const onHost = await container('--network host');
  const before = await holdings();
  await refused(`fault ${onHost} 80 --down`, /on the host's network/);
  await refused(`fault ${target} --down --from ${onHost}`, /look like those of any program/);
  await refused(`fault ${target} --down --image ${APP}`, /the image has no luajit/);
  await refused(`fault ${target} --delay 300`, /--delay: .*with its unit/);
  expect(await holdings()).toEqual(before);
  const { name } = await start(`fault ${target} --hang`);
  await refused(`retarget ${name} host`, /no destination to change/);
  expect((await portside('status', { cwd: folderWith() })).stderr).toContain(
    `${name} has hit 0 packets.`,
  );
});
