import { createServer, type AddressInfo } from 'node:net';
import { once } from 'node:events';
import { expect, onTestFinished } from 'vitest';
import { composeProject } from '../support/compose';
import { macWithDesktop } from '../support/desktop';
import {
  addressOf,
  APP,
  engineSocket,
  inspect,
  labScript,
  nodeImage,
  ownEngineTest,
  sessions,
  start,
} from '../support/engine';
import { callerIn, callerService, ECHO_SERVICE, stillWaits } from '../support/faults';
import { httpService } from '../support/http';
import { apiOverSsh } from '../support/remote';
import { CLI, docker, folderWith, must, ok, words } from '../support/run';

const DUAL_STACK = { default: { enable_ipv6: true, ipam: { config: [{ subnet: 'fd33::/64' }] } } };

/** A server beside the engine, which is outside to every container. */
async function outsideServer() {
  const server = createServer((socket) => socket.on('error', () => undefined).pipe(socket));
  await once(server.listen(0), 'listening');
  onTestFinished(() => void server.close());
  return (server.address() as AddressInfo).port;
}

/** Each of these runs a Portside command, from one kind of machine. */
const MACHINES: Record<string, () => Promise<(line: string) => Promise<string>>> = {
  Linux: async () => (line) => ok(line),
  'the Mac stand-in': async () => {
    const [program, ...args] = (await macWithDesktop()).enter(folderWith());
    return (line) => must(program!, [...args, process.execPath, CLI, ...words(line)]);
  },
  'a laptop with a remote engine': async () => {
    const ssh = await apiOverSsh({ address: '127.0.0.1', host: `unix://${await engineSocket()}` });
    ssh.trust();
    return (line) => ok(line, { env: ssh.env });
  },
};

for (const [machine, setUp] of Object.entries(MACHINES)) {
  ownEngineTest(
    `from ${machine}, real clients show each kind of fault, also on connections from before`,
    async () => {
      await Promise.all([nodeImage(), labScript('images.sh', ['postgres'])]);
      const portside = await setUp();
      const inServers = { image: APP, network_mode: 'service:servers' };
      const services = {
        servers: httpService(),
        db: {
          image: 'portside-test-postgres',
          network_mode: 'service:servers',
          environment: { POSTGRES_PASSWORD_FILE: '/etc/group', POSTGRES_HOST_AUTH_METHOD: 'trust' },
          healthcheck: { test: 'pg_isready -h 127.0.0.1', interval: '500ms', retries: 120 },
        },
        cache: { ...inServers, command: 'redis-server --protected-mode no --dir /tmp' },
        names: { ...inServers, command: 'dnsmasq -d -R -A /example.test/192.0.2.1' },
        app: callerService(),
      };
      const shop = await composeProject({ services }, '--wait');
      const call = callerIn(shop.replica('app'));
      const address = await addressOf(shop.replica('servers'), `${shop.name}_default`);
      const curl = async (path = '/') => {
        const began = Date.now();
        const result = await must('curl', ['-sS', address + path]).catch(
          (error) => /curl: \((\d+)/.exec(error)![1],
        );
        return { result, ms: Date.now() - began };
      };
      const orders = ['postgres servers', 'redis servers', 'dns servers', 'grpc servers:81'];
      const callAll = () => Promise.all([...orders.map(call.timed), curl()]);
      const results = async (calls = callAll()) => (await calls).map(({ result }) => result);
      const during = async (flags: string, check: () => Promise<void>, target = 'servers') => {
        await portside(`fault ${shop.target(target)} ${flags} --name it`);
        await check();
        await portside('stop it');
      };
      await expect
        .poll(results)
        .toEqual([
          expect.stringMatching(/^\d+$/),
          '+PONG',
          '192.0.2.1',
          '0 container got a',
          'container',
        ]);
      const before = await results();

      await during('--delay 300ms --jitter 50ms', async () => {
        const calls = callAll();
        expect(await results(calls)).toEqual(before);
        for (const { ms } of await calls) expect(ms).toBeGreaterThan(245);
      });
      await during('--bandwidth 80kbit', async () => {
        expect(await results()).toEqual(before);
        const { result, ms } = await curl('/list');
        expect(ms).toBeGreaterThan(result!.length / 10);
      });
      for (const flags of ['--loss 100%', '--hang']) {
        let calls = callAll();
        await calls;
        await during(flags, async () => {
          // A lost datagram is not sent again.
          calls = Promise.all([...orders.toSpliced(2, 1).map(call.timed), curl()]);
          const all = [call('dns servers'), ...orders.toSpliced(2, 1).map(() => calls)];
          expect(await stillWaits(Promise.race(all))).toBe(true);
        });
        expect(await results(calls)).toEqual(before.toSpliced(2, 1));
      }
      await during('--down', async () => {
        await expect
          .poll(() => call('events'))
          .toEqual(['servers:5432 ECONNRESET', 'servers:6379 ECONNRESET']);
        const refused = 'ECONNREFUSED';
        expect(await results()).toEqual([
          refused,
          refused,
          refused,
          expect.stringMatching(/^14 /),
          '7',
        ]);
        expect((await inspect(shop.replica('db'))).State.Health.FailingStreak).toBe(0);
      });
      await expect.poll(async () => (await results()).slice(1)).toEqual(before.slice(1));
      // The server's ends of the old connections are gone too.
      const open = await docker(`exec ${shop.replica('cache')} redis-cli client list`);
      expect(open.split('\n')).toHaveLength(2);

      await during('81 80 --status 503', async () => {
        expect(await call('grpc servers:81')).toBe('14 Service Unavailable');
        expect(await must('curl', ['-s', '-w', '%{http_code}', address])).toBe('503');
      });

      const outside = `echo ${address.replace(/\d+$/, '1')} ${await outsideServer()}`;
      expect(await call(outside)).toBe('echo');
      await call('events');
      await during(
        '--offline',
        async () => {
          await expect.poll(() => call('events')).toEqual([expect.stringContaining('ECONNRESET')]);
          expect(await call(outside)).toBe('ECONNREFUSED');
          expect((await results()).slice(1)).toEqual(before.slice(1));
        },
        'app',
      );
      expect(await call(outside)).toBe('echo');
    },
    240_000,
  );
}

ownEngineTest(
  'a slow link holds for TCP and UDP, IPv4 and IPv6 and all replicas, keeps the order, and adds to another',
  async () => {
    await nodeImage();
    const sysctls = process.env.ENGINE === '20' ? ['net.ipv6.conf.default.disable_ipv6=0'] : [];
    const services = {
      echo: { ...ECHO_SERVICE, sysctls, deploy: { replicas: 2 } },
      app: callerService(),
    };
    const shop = await composeProject({ services, networks: DUAL_STACK }, '--wait');
    const call = callerIn(shop.replica('app'));
    const endpoints = await Promise.all(
      [1, 2].map(async (number) => {
        const { Networks } = (await inspect(shop.replica('echo', number))).NetworkSettings;
        const { IPAddress, GlobalIPv6Address } = Networks[`${shop.name}_default`];
        return [IPAddress, GlobalIPv6Address] as string[];
      }),
    );
    const [first] = endpoints as [string[]];
    const numbers = (count: number) => Array.from({ length: count }, (_, number) => number);
    const fault = (flags: string) => start(`fault ${shop.target('echo')} ${flags}`);
    const takes = async (order: string, result: unknown, minMs: number) => {
      const outcome = await call.timed(order);
      expect(outcome.result, order).toEqual(result);
      expect(outcome.ms, order).toBeGreaterThan(minMs);
    };

    const jittery = await fault('--delay 200ms --jitter 100ms');
    const everywhere = endpoints.flat().map(async (host) => {
      await takes(`echo ${host} 7`, 'echo', 100);
      await takes(`datagrams ${host} 7 100 100 10000`, numbers(100), 100);
      await takes(`datagrams ${host} 7 1 20000 10000`, [0], 100);
    });
    await Promise.all(everywhere);
    const second = await fault('7 --delay 400ms');
    for (const host of first) await takes(`echo ${host} 7`, 'echo', 500);
    expect(await sessions(jittery.name)).toMatchObject([{ dropped: 0, fault: { delay: '200ms' } }]);
    expect(await ok('status')).toMatch(/echo:7 \(delay 400ms\)/);
    await ok(`stop ${jittery.name} ${second.name}`);

    const slow = await fault('--bandwidth 1mbit');
    for (const host of first) {
      await takes(`transfer ${host} 19 0`, 100_000, 800);
      await takes(`transfer ${host} 9 100000`, 0, 800);
    }
    await ok(`stop ${slow.name}`);

    for (const [share, low, high] of [
      ['0%', 2000, 2000],
      ['30%', 1280, 1520],
    ] as const) {
      const lossy = await fault(`7/udp --loss ${share}`);
      const { length } = (await call(`datagrams ${first[0]} 7 2000 8 1000`)) as number[];
      expect(length).toBeGreaterThanOrEqual(low);
      expect(length).toBeLessThanOrEqual(high);
      expect(await sessions(lossy.name)).toMatchObject([{ hits: 2000 - length }]);
      await ok(`stop ${lossy.name}`);
    }

    // A stop lets go of what is held, so a datagram is not lost.
    const long = await fault('--delay 5m');
    const held = call(`datagrams ${first[0]} 7 1 8 60000`);
    await expect.poll(() => sessions(long.name)).toMatchObject([{ hits: 1 }]);
    await ok(`stop ${long.name}`);
    expect(await held).toEqual([0]);
    expect(await call('events')).toEqual([]);
  },
  { timeout: 240_000, tags: ['docker-20'] },
);
