import { describe, expect, test } from 'vitest';
import { provide, retarget, stopByName, withdraw } from '../../../src/actions/sessions';
import { details, logs, status } from '../../../src/actions/status';
import { managedLabels } from '../../../src/model/labels';
import { prune } from '../../../src/reconcile/operations/prune';
import { portLines } from '../../../src/reconcile/report/info';
import { lockId } from '../../../src/state/locks';
import { ALIAS, DEAD_HOLDER, DIRECT, elapse, EXPOSE, REDIRECT, world } from '../../support/world';

function withWeb() {
  const all = world();
  all.memory.run('web');
  all.memory.history = [];
  return all;
}

describe('starting', () => {
  test('the same command again changes nothing, even by another spelling of the target', async () => {
    const { memory, start } = withWeb();
    const first = await start(EXPOSE);
    const again = await start({ ...EXPOSE, target: memory.get('web').id.slice(0, 12) });
    expect([first.name, again.id]).toEqual(['web-8080', first.id]);
    expect(memory.history).toEqual(['start front-host', 'start back']);
  });

  test('a name that a different session has is refused if given, and numbered if not', async () => {
    const { start } = withWeb();
    await start(REDIRECT);
    await start({ ...EXPOSE, ports: ':80' });
    await expect(start({ ...EXPOSE, name: 'web-80' })).rejects.toThrow(/is taken by a different/);
    expect((await start({ ...EXPOSE, ports: '0.0.0.0::80' })).name).toBe('web-80-2');
  });

  test('a busy port fails if it was asked for, and is avoided if any would do', async () => {
    const { memory, start } = withWeb();
    memory.busyPorts = new Set([8080, 80]);
    await expect(start(EXPOSE)).rejects.toMatchObject({ code: 'PORT_IN_USE' });
    expect(memory.sidecars).toEqual([]);
    const { ports } = await start({ kind: 'expose', target: 'web' });
    expect(ports[0]!.listen).toBeGreaterThanOrEqual(20000);
  });

  test('a relay that the image lacks is replaced by another, unless it was asked for', async () => {
    const { memory, start, notes } = withWeb();
    memory.failure = ({ command }) =>
      command.includes('hold') ? 'the image has no luajit' : undefined;
    const { ports } = await start({ ...EXPOSE, ports: '53/udp' });
    expect(ports[0]!.relay).toBe('socat');
    expect(notes.join()).toMatch(/uses socat \(luajit does not work/);
    await expect(start({ ...EXPOSE, relay: 'haproxy' })).rejects.toThrow(/luajit does not work/);
  });

  test.each([
    ['nft refused the rules', /kernel does not take the nft rules/],
    ['cannot assign requested address', /does not have the address to listen on/],
    ['exec: "sh": not found', /the image has no sh/],
    ['something else', /a sidecar did not start: something else/],
  ])('a sidecar that says "%s" is explained', async (output, message) => {
    const { memory, start } = withWeb();
    memory.failure = () => output;
    await expect(start(EXPOSE)).rejects.toThrow(message);
  });

  test('an alias that fails starts its service again, and leaves nothing', async () => {
    const { memory, start } = withWeb();
    memory.failure = () => 'broken';
    await expect(start(ALIAS)).rejects.toThrow(/did not start/);
    expect(memory.history.filter((line) => line.endsWith('web'))).toEqual([
      'stop web',
      'start web',
    ]);
    expect([memory.sidecars, memory.volumes]).toEqual([[], []]);
  });

  test.each([
    'Docker: joining network namespace of container: No such container: 2d67',
    'Docker: cannot join network namespace of a non running container: container web is exited',
    'Docker: runc create failed: lstat /proc/71/ns/net: no such file or directory',
  ])('a target that is re-created under a start is followed: %s', async (message) => {
    const { memory, start, states } = withWeb();
    memory.failure = () => {
      memory.failure = () => undefined;
      memory.remove('web');
      memory.run('web');
      return message;
    };
    await start({ ...REDIRECT, name: 'it' });
    expect(await states()).toEqual({ it: 'ready' });
  });

  test('of two redirects that race for one port, exactly one starts', async () => {
    const { start, states } = withWeb();
    const results = await Promise.allSettled([
      start({ ...REDIRECT, name: 'one' }),
      start({ ...REDIRECT, name: 'two', ports: '80:3001' }),
    ]);
    const losers = results.flatMap((each) => (each.status === 'rejected' ? [each.reason] : []));
    expect(losers).toMatchObject([{ code: 'CONFLICT' }]);
    expect(Object.values(await states())).toEqual(['ready']);
  });

  test('the session of a killed command is stopped before it can be in the way', async () => {
    const { start, startOrphan, states, notes } = withWeb();
    await startOrphan({ ...REDIRECT, name: 'old' });
    expect(await states()).toEqual({ old: expect.stringMatching(/^broken: .* was killed/) });
    await start({ ...REDIRECT, name: 'new', ports: '80:3001' });
    expect(await states()).toEqual({ new: 'ready' });
    expect(notes).toContain('Stopped old, whose command was killed.');
  });
});

describe('health', () => {
  type Memory = ReturnType<typeof world>['memory'];
  test.each<[object, (memory: Memory) => unknown, RegExp]>([
    [EXPOSE, (memory) => memory.stop('web'), /^waiting: web is not running/],
    [EXPOSE, (memory) => memory.remove('web'), /^waiting: web does not exist/],
    [EXPOSE, (memory) => memory.stop(memory.sidecars[0]!.id), /^broken: its sidecar .* is exited/],
    [DIRECT, (memory) => (memory.sidecars[0]!.networks = {}), /no longer on the network/],
    [DIRECT, (memory) => (memory.get('web').dnsNames = {}), /web is no longer in reach/],
    [
      DIRECT,
      (memory) => memory.run('twin', { dnsNames: { shop_default: ['web'] } }),
      /twin answers to web too/,
    ],
    [
      EXPOSE,
      (memory) => memory.sidecars[0]!.log.push('portside: down: socat ended'),
      /a relay is down: socat ended/,
    ],
    [REDIRECT, (memory) => memory.restart('web'), /left in its old network namespace/],
    [REDIRECT, (memory) => memory.remove(memory.sidecars[1]!.id), /its back sidecar was removed/],
    [ALIAS, (memory) => memory.start('web'), /web is running again beside the alias/],
  ])('%o after %s', async (flags, disturb, state) => {
    const { memory, start, states } = withWeb();
    await start({ ...EXPOSE, ...flags, name: 'it' });
    expect(await states()).toEqual({ it: 'ready' });
    disturb(memory);
    expect((await states()).it).toMatch(state);
  });

  test('a mend replaces only the sidecar that is broken', async () => {
    const { memory, start, states } = withWeb();
    await start({ ...REDIRECT, name: 'it' });
    memory.restart('web');
    memory.history = [];
    await start({ ...REDIRECT, name: 'it' });
    // The old one has lost its network, so it stops at once, but its labels stay until the new one runs.
    expect(memory.history).toEqual(['stop in-web', 'start in-web', 'remove in-web']);
    expect(await states()).toEqual({ it: 'ready' });
  });
});

describe('stopping', () => {
  test("an alias's record stays until its service is back", async () => {
    const { memory, client, start } = withWeb();
    await start(ALIAS);
    memory.history = [];
    await stopByName(client, 'web-alias');
    expect(memory.history.map((line) => line.split(' ')[0])).toEqual([
      'stop',
      'stop',
      'start',
      'remove',
      'remove',
    ]);
    expect([memory.get('web').state, memory.volumes]).toEqual(['running', []]);
  });

  test("a stop waits its turn for the network's addresses, but not for ever", async () => {
    const { memory, client, start } = withWeb();
    await start(ALIAS);
    const name = `portside-lock-${lockId('addresses', 'shop_default')}`;
    const fields = { type: 'lock', holder: 'elsewhere ns 1', since: String(Date.now()) };
    memory.addVolume(name, managedLabels(name, fields));
    const stopping = stopByName(client, 'web-alias');
    await elapse(10_000);
    expect(memory.get('web').state).toBe('exited');
    await elapse(240_000);
    await stopping;
    expect([memory.get('web').state, memory.sidecars]).toEqual(['running', []]);
    expect(memory.volumes).toMatchObject([{ name }]);
  });

  test('prune takes what is dead or left behind, and spares what may come back', async () => {
    const { memory, context, start, states } = withWeb();
    for (const name of ['gone', 'stopped']) {
      memory.run(name);
      await start({ ...DIRECT, target: name, ports: ':80', name });
    }
    await start({ ...DIRECT, name: 'sound' });
    memory.remove('gone');
    memory.stop('stopped');
    const strays = {
      'portside-0000000a': { type: 'session', id: '0000000a' },
      'portside-lock-0000000b': { type: 'lock', holder: DEAD_HOLDER },
      'portside-controller--0000000c': { type: 'claim', holder: DEAD_HOLDER },
    };
    for (const [name, fields] of Object.entries(strays))
      memory.addVolume(name, managedLabels(name, fields));
    memory.addVolume('users-own', {});

    const pruned = await prune(context);
    expect(pruned.sessions.map(({ name }) => name)).toEqual(['gone']);
    expect(Object.keys(await states())).toEqual(['sound', 'stopped']);
    expect(memory.volumes.map(({ name }) => name)).toEqual(['users-own']);
  });

  test("another machine's helper is left alone for a day", async () => {
    const { memory, context } = withWeb();
    const name = 'portside-helper-1';
    memory.run(name, { labels: managedLabels(name, { type: 'helper', holder: 'elsewhere ns 1' }) });
    expect((await prune(context)).containers).toEqual([]);
    memory.get(name).createdAt -= 25 * 3600_000;
    expect((await prune(context)).containers).toEqual([name]);
  });
});

describe('retargeting', () => {
  test('it keeps the ports, and keeps the old destination if the new one fails', async () => {
    const { memory, client, start } = withWeb();
    memory.run('next');
    const { name, ports } = await start({ ...DIRECT, ports: undefined });
    expect(await retarget(client, name, 'container/next')).toMatchObject({ target: 'next', ports });
    memory.failure = ({ command }) => (command.join().includes('web.') ? 'broken' : undefined);
    await expect(retarget(client, name, 'container/web')).rejects.toThrow(/did not start/);
    expect(await status(client, name, {})).toMatchObject([{ target: 'next', state: 'ready' }]);
  });

  test('on HAProxy the listening sidecar stays', async () => {
    const { memory, client, start } = withWeb();
    memory.run('next');
    const { name } = await start({ ...EXPOSE, relay: 'haproxy' });
    memory.history = [];
    await retarget(client, name, 'container/next');
    expect(memory.history).toEqual(['start back', 'remove back']);
  });

  test("a provider's session is Compose's to change, and its end stops the old container", async () => {
    const { memory, client } = world();
    memory.runService('api');
    await provide(client, 'shop', 'api', { ports: '80:3000' });
    await expect(retarget(client, 'api', 'other')).rejects.toThrow(/declared in a Compose file/);
    expect(memory.get('shop-api-1').state).toBe('running');
    expect(await withdraw(client, 'shop', 'api')).toBe(true);
    expect([memory.get('shop-api-1').state, memory.sidecars]).toEqual(['exited', []]);
    expect(await withdraw(client, 'shop', 'api')).toBe(false);
  });
});

describe('reporting', () => {
  test('runs of ports are ranges, and a web port is a link', async () => {
    const { start } = withWeb();
    const session = await start({ ...EXPOSE, ports: ['8080:80', '7000-7002', '53/udp'] });
    expect(portLines(session, true).sort()).toEqual([
      '127.0.0.1:53/udp -> web:53',
      '127.0.0.1:7000-7002 -> web:7000-7002',
      'http://127.0.0.1:8080 -> web:80',
    ]);
  });

  test('a route is described by where it goes', async () => {
    const { client, start, sessions } = withWeb();
    await start(DIRECT);
    await start(REDIRECT);
    const all = await Promise.all((await sessions()).map((each) => details(client, each)));
    expect(all.map(({ routes }) => routes)).toEqual([
      ['direct (tcp, socat)'],
      ['redirect, then to host (tcp, socat)'],
    ]);
  });

  test('a followed log gives each line once, and ends with the session', async () => {
    const { memory, client, start } = withWeb();
    const { name } = await start(DIRECT);
    const entries: object[] = [];
    const following = (async () => {
      for await (const entry of logs(client, name, { follow: true })) entries.push(entry);
    })();
    await elapse(1500);
    memory.sidecars[0]!.log.push('data 80 7 > 6869');
    await elapse(3000);
    await stopByName(client, name);
    await elapse(1500);
    await following;
    expect(entries).toMatchObject([{ message: 'ready' }, { from: 'client', hex: '6869' }]);
  });
});
