// A connection lives or is reset, and a stream that ends cleanly is whole.
import { expect } from 'vitest';
import { composeProject, service } from '../support/compose';
import { runShell } from '../support/connection';
import {
  endingAt,
  idleFromContainer,
  idleFromHere,
  idleServer,
  idleServerHere,
  tickingServerHere,
} from '../support/endings';
import {
  addressOf,
  container,
  holdings,
  idsOf,
  network,
  serve,
  start,
  tidyTest,
} from '../support/engine';
import { withoutKeeper } from '../support/keeper';
import { docker, ok, portside } from '../support/run';
import { freePort, greeting } from '../support/traffic';

const ROUTES = [
  ['on this machine', ''],
  ['through the tunnel', '--route tunnel'],
];

async function shopWithRun(flags: string) {
  const port = await freePort();
  const shop = await composeProject({
    services: {
      api: service([serve.greeting('container', port)]),
      db: service([idleServer(5432)]),
    },
  });
  const before = await holdings();
  const shell = await runShell(`api ${flags}`, shop.folder);
  const server = await idleServerHere(port);
  const [address] = (await shell.ask('getent hosts db')).split(' ');
  const db = shop.replica('db');
  /** Opens a connection each way. The result tells how each of the four ends sees it. */
  const hold = async () => {
    await expect.poll(() => ok('status')).toMatch(/(redirect|alias) +ready.*forward +ready/s);
    const toDb = await idleFromHere(5432, address);
    const toApi = await idleFromContainer(db, `api:${port}`);
    return async () => ({
      commandToDb: toDb(),
      dbFromCommand: await endingAt(db, 5432),
      callerToApi: await toApi(),
      commandFromCaller: server.endings().at(-1),
    });
  };
  return { shop, shell, hold, before, address };
}

const all = (ending: string) => ({
  commandToDb: ending,
  dbFromCommand: ending,
  callerToApi: ending,
  commandFromCaller: ending,
});

for (const [route, flags] of ROUTES) {
  tidyTest(
    `a run's idle connections are reset at both ends when its service goes, ${route}`,
    async () => {
      const { shop, shell, hold, before } = await shopWithRun(flags!);
      for (const line of ['restart -t 0 api', 'up -d -t 0 --force-recreate api', 'stop -t 0 api']) {
        const endings = await hold();
        await expect.poll(endings).toEqual(all('open'));
        await shop.compose(line);
        await expect.poll(endings, { message: line }).toEqual(all('reset'));
      }
      await shop.compose('start api');
      const { status, stderr } = await shell.end();
      expect(stderr).not.toContain('Could not');
      expect(status).toBe(0);
      expect(await holdings()).toEqual(before);
    },
  );

  tidyTest(`a fault does not hold back the resets of a stand-in that stops, ${route}`, async () => {
    const { shop, shell, hold } = await shopWithRun(`--stop ${flags}`);
    const endings = await hold();
    await start(`fault ${shop.target('api')} --delay 5s`);
    await shell.end();
    await expect.poll(endings).toMatchObject({ callerToApi: 'reset' });
  });

  tidyTest(`containers see a reset when a run is killed, ${route}`, async () => {
    const { shell, hold, before } = await shopWithRun(flags!);
    const endings = await hold();
    shell.child.kill('SIGKILL');
    await expect.poll(endings).toMatchObject({ dbFromCommand: 'reset', callerToApi: 'reset' });
    shell.child.stdin.end();
    await expect.poll(holdings).toEqual(before);
  });

  tidyTest(`run delivers what its command sent last, or resets and fails, ${route}`, async () => {
    const size = 8_000_000;
    const reader = (port: number, wait: string) =>
      `echo '${wait}; socat -d -d -u STDIN - 2>/tmp/idle-${port} | wc -c >/tmp/got-${port}' >/tmp/read-${port}; ` +
      `socat TCP4-LISTEN:${port},fork,reuseaddr 'EXEC:sh /tmp/read-${port},nofork' &`;
    const shop = await composeProject({
      services: {
        api: service([]),
        db: service([
          // It takes the start at once, so that the command can finish its writes.
          reader(1111, `dd bs=1 count=1 of=/dev/null; sleep 2`),
          reader(2222, 'until [ -e /tmp/go ]; do sleep 0.1; done'),
        ]),
      },
    });
    const db = shop.replica('db');
    const send = (port: number, bytes: number) => {
      const script = `const s = net.connect(${port}, 'db'); s.end(Buffer.alloc(${bytes}), () => process.exit())`;
      return portside(
        ['run', 'api', ...flags!.split(' ').filter(Boolean), '--', 'node', '-e', script],
        {
          cwd: shop.folder,
        },
      );
    };

    expect((await send(1111, size)).status).toBe(0);
    await expect.poll(() => docker(`exec ${db} cat /tmp/got-1111`)).toBe(String(size - 1));
    expect(await endingAt(db, 1111)).toBe('closed');

    const { status, stderr } = await send(2222, 1_000_000);
    expect(stderr).toContain(
      `Not all that your process sent has reached ${db}, so 1 connection was reset.`,
    );
    expect(status).toBe(1);
    await docker(`exec ${db} touch /tmp/go`);
    await expect.poll(() => endingAt(db, 2222)).toBe('reset');
  });
}

tidyTest(
  'stopping a session resets both ends of its connections, on every relay and route',
  async () => {
    const db = await container(`--network ${await network()}`, [idleServer(5432)]);
    for (const flags of ['--route direct', '--route hop', '--relay haproxy']) {
      const { id, port } = await start(`expose ${db} :5432 ${flags}`);
      const client = await idleFromHere(port);
      await expect.poll(() => endingAt(db, 5432)).toBe('open');
      expect((await portside(`stop ${id}`)).stderr).toBe('');
      await expect.poll(() => endingAt(db, 5432), { message: flags }).toBe('reset');
      // Docker's proxy of a published port passes a reset on as a close.
      await expect
        .poll(client, { message: flags })
        .toMatch(flags.includes('direct') ? /closed|reset/ : 'reset');
    }
  },
);

tidyTest("a redirect's callers are reset while its target stays stopped", async () => {
  const [net, port] = [await network(), await freePort()];
  const api = await container(`--network ${net}`, [serve.greeting('container')]);
  const caller = await container(`--network ${net}`);
  await idleServerHere(port);
  await start(`redirect ${api} 80:${port}`);
  const ending = await idleFromContainer(caller, `${api}:80`);
  await docker(`stop -t 0 ${api}`);
  await expect.poll(ending).toBe('reset');
  expect(await ok('status')).toContain('waiting');
  await docker(`start ${api}`);
  await expect.poll(() => ok('status')).toContain('ready');
});

tidyTest(
  "a replica's restart resets its own connections at both ends, and no other's",
  async () => {
    const shop = await composeProject({
      services: { api: service([serve.greeting('container')], { scale: 2 }), web: service([]) },
    });
    const before = await holdings();
    const port = await freePort();
    const { endings } = await idleServerHere(port);
    const { id } = await start(`redirect ${shop.target('api')} 80:${port}`);
    const callers = [
      await idleFromContainer(shop.replica('web'), `${shop.replica('api', 1)}:80`),
      await idleFromContainer(shop.replica('web'), `${shop.replica('api', 2)}:80`),
    ];
    await docker(`restart -t 0 ${shop.replica('api', 1)}`);
    await expect
      .poll(async () => [await callers[0]!(), await callers[1]!(), ...endings()])
      .toEqual(['reset', 'open', 'reset', 'open']);
    await ok(`stop ${id}`);
    await expect.poll(holdings).toEqual(before);
  },
);

for (const [family, flags] of [
  ['TCP4', ''],
  ['TCP6', '--ipv6 --subnet fd00:77:1::/64'],
]) {
  tidyTest(
    `a reset that a fault still holds when its container stops is not lost (${family})`,
    async () => {
      const net = await network(flags);
      // With this option the server's exit resets its connections.
      const lingerZero = 'setsockopt=1:13:x0100000000000000';
      const server = `socat TCP6-LISTEN:80,fork,${lingerZero} 'SYSTEM:echo host; sleep 99' &`;
      const api = await container(`--network ${net}`, [server]);
      const ending = await idleFromContainer(
        await container(`--network ${net}`),
        `${api}:80`,
        family,
      );
      await start(`fault ${api} 80 --delay 5s`);
      await docker(`stop -t 0 ${api}`);
      await expect.poll(ending, { timeout: 15_000 }).toBe('reset');
    },
  );
}

for (const flags of ['--relay haproxy', '--path /mine', '--path /mine --relay haproxy']) {
  tidyTest(
    `a destination that is sending when the target restarts is reset too, with ${flags}`,
    async () => {
      const [net, port] = [await network(), await freePort()];
      const api = await container(`--network ${net}`, [serve.greeting('container')]);
      const caller = await container(`--network ${net}`);
      const { endings } = await tickingServerHere(port);
      // The other sessions' sidecars must go first, while the splitter is still there.
      withoutKeeper();
      const exposed = await start(`expose ${api} :80 --route hop`);
      const redirect = `redirect ${api} 80:${port} ${flags}`;
      const others = [exposed];
      if (flags.includes('--path'))
        others.push(await start(`fault ${api} 80 --status 503 --path /other`));
      await start(redirect);
      const count = 40;
      const request =
        'GET /mine HTTP/1.1\r\nHost: a\r\nConnection: upgrade\r\nUpgrade: ticks\r\n\r\n';
      const call = `(printf '${request}'; sleep 99) | socat - TCP:${api}:80 >/dev/null`;
      await docker(`exec -d ${caller} sh -c`, `for n in $(seq ${count}); do ${call} & done; wait`);
      await expect.poll(endings).toEqual(Array(count).fill('open'));
      await docker(`restart -t 0 ${api}`);
      const splitters = await idsOf({ name: ['portside-splitter'] });
      for (const { id } of others) await ok(`stop ${id}`);
      await ok(redirect);
      await expect.poll(endings).not.toContain('open');
      expect(endings()).toEqual(Array(count).fill('reset'));
      const left = async () =>
        (await idsOf({ name: ['portside-splitter'] })).filter((id) => splitters.includes(id));
      await expect.poll(left).toEqual([]);
    },
  );
}

tidyTest("a new connection that has a lost one's port is not reset with it", async () => {
  withoutKeeper();
  const [net, port] = [await network(), await freePort()];
  const api = await container(`--network ${net}`, [idleServer(81).replace('echo hi', 'echo host')]);
  const caller = await container(`--network ${net}`);
  await idleServerHere(port);
  const { id } = await start(`redirect ${api} 80:${port}`);
  const lost = await idleFromContainer(caller, `${api}:80,sourceport=40000,reuseaddr`, 'TCP4');
  await docker(`restart -t 0 ${api}`);
  const fresh = await idleFromContainer(
    caller,
    `${api}:81,sourceport=40000,reuseaddr,retry=20,interval=0.2`,
    'TCP4',
  );
  await ok(`stop ${id}`);
  await expect.poll(lost).toBe('reset');
  expect(await fresh()).toBe('open');
});

tidyTest(
  'a connection between two redirected containers is reset when the caller restarts, over IPv4 and IPv6',
  async () => {
    const net = await network('--ipv6 --subnet fd00:29::/64');
    const [api, db] = [await container(`--network ${net}`), await container(`--network ${net}`)];
    const [caller, port] = [await container(`--network ${net}`), await freePort()];
    const { endings } = await idleServerHere(port);
    await start(`redirect ${db} 5432:${port} --relay haproxy`);
    // This relay calls from within `api`, so both of its connections lose their network.
    await start(`redirect ${api} 80:5432 --to ${await addressOf(db, net)} --relay haproxy`);
    const callers = [
      await idleFromContainer(caller, `${api}:80`, 'TCP4'),
      await idleFromContainer(caller, `${api}:80`, 'TCP6'),
    ];
    await docker(`restart -t 0 ${api}`);
    await expect
      .poll(async () => [await callers[0]!(), await callers[1]!(), ...endings()])
      .toEqual(['reset', 'reset', 'reset', 'reset']);
  },
);

tidyTest(
  'a connection that a stopped filter has left with its splitter is reset when the caller restarts',
  async () => {
    const { shop, shell, address } = await shopWithRun('');
    const { id } = await start(
      `redirect ${shop.target('db')} 5432:${await freePort()} --path /mine`,
    );
    await idleFromHere(5432, address);
    await ok(`stop ${id}`);
    const listening = () => docker(`exec ${shop.replica('db')} netstat -ltn`);
    await expect.poll(listening).not.toMatch(/(0\.0\.0\.0|::):65\d{3} /);
    expect(await endingAt(shop.replica('db'), 5432)).toBe('open');
    await shop.compose('restart -t 0 api');
    await expect.poll(() => endingAt(shop.replica('db'), 5432), { timeout: 15_000 }).toBe('reset');
    await shell.end();
  },
);

tidyTest(
  'containers are reset even if the tunnel has ended between the restart and the repair',
  async () => {
    // It is `prune` that must reset them.
    withoutKeeper();
    const { shop, shell, hold } = await shopWithRun('--route tunnel');
    const endings = await hold();
    shell.child.kill('SIGSTOP');
    await shop.compose('restart -t 0 api');
    shell.child.kill('SIGKILL');
    await expect.poll(() => ok('status')).toContain('broken');
    await ok('prune');
    await expect.poll(endings).toMatchObject({ dbFromCommand: 'reset', callerToApi: 'reset' });
    shell.child.stdin.end();
  },
);

tidyTest(
  "while the whole project is stopped, a run's connections are reset and new ones refused",
  async () => {
    const { shop, shell, hold, address } = await shopWithRun('');
    const endings = await hold();
    await docker(`kill ${shop.replica('api')}`);
    await docker(`kill ${shop.replica('db')}`);
    await expect.poll(async () => (await endings()).commandToDb).toBe('reset');
    await expect.poll(() => greeting(5432, address, 1000)).toBe('');
    await shop.compose('start');
    await expect.poll(() => greeting(5432, address, 1000)).toBe('hi');
    expect((await shell.end()).status).toBe(0);
  },
);

tidyTest(
  'a connection that had to wait for the command is reset too when the service restarts',
  async () => {
    const port = await freePort();
    const shop = await composeProject({
      services: { api: service([serve.greeting('container', port)]), web: service([]) },
    });
    await runShell('api', shop.folder);
    const early = idleFromContainer(shop.replica('web'), `api:${port}`);
    await expect
      .poll(
        async () =>
          JSON.parse(await ok(`status --json ${shop.name}@1/api`))[0].traffic.failedConnects,
      )
      .toBe(1);
    const { endings } = await idleServerHere(port);
    const caller = await early;
    await shop.compose('restart -t 0 api');
    await expect.poll(async () => [await caller(), ...endings()]).toEqual(['reset', 'reset']);
  },
);
