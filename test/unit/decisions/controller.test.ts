import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { pino } from 'pino';
import { register } from 'prom-client';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { up } from '../../../src/actions/files';
import { startWithHandle } from '../../../src/actions/handles';
import { stopByName } from '../../../src/actions/sessions';
import { overview } from '../../../src/actions/status';
import { Keeper } from '../../../src/controller/keeper';
import { checkOptions } from '../../../src/controller/options';
import { runController } from '../../../src/controller/run';
import { isKeeperOff, sessionsForKeeper } from '../../../src/controller/start-keeper';
import { backoffMs, Retries } from '../../../src/controller/timing';
import { thisHolder } from '../../../src/docker/holder';
import { claimSet, WHOLE_ENGINE } from '../../../src/state/claims';
import { KeeperRecordFile } from '../../../src/state/keeper-record';
import { freePort } from '../../support/traffic';
import { ALIAS, DIRECT, elapse, EXPOSE, REDIRECT, world } from '../../support/world';

// It would turn V8's compilers off for the other tests.
vi.mock('../../../src/controller/memory', () => ({ limitMemoryUse: () => () => undefined }));

type World = ReturnType<typeof world>;
const DEFAULTS = { resync: '60', logLevel: 'info' };

function logBook() {
  const lines: { msg: string }[] = [];
  const log = pino({}, { write: (line: string) => lines.push(JSON.parse(line)) });
  return { log, messages: () => lines.map(({ msg }) => msg) };
}

async function control({ context, client }: World, flags = {}) {
  const { log, messages } = logBook();
  onTestFinished(() => register.clear());
  const running = runController(context, { ...DEFAULTS, ...flags }, client.invocation, log);
  await vi.waitUntil(() => messages().includes('watching the engine'), { interval: 5 });
  await elapse(1000);
  return { running, messages };
}

describe('the controller', () => {
  const labels = { 'portside.expose': '8080:80' };

  test("a label's session comes and goes with its container", async () => {
    const all = world();
    await control(all);
    all.memory.run('web', { labels });
    await elapse(1000);
    expect(Object.values(await all.states())).toEqual(['ready']);
    all.memory.remove('web');
    await elapse(1000);
    expect(await all.states()).toEqual({});
  });

  test("an image's labels open nothing", async () => {
    const all = world();
    all.memory.images.set('pulled', { labels, environment: [] });
    all.memory.run('web', { labels, imageId: 'pulled' });
    await control(all);
    expect(await all.states()).toEqual({});
  });

  test("a user's stop stands until the container is re-created", async () => {
    const all = world();
    all.memory.run('web', { labels });
    await control(all);
    await stopByName(all.client, (await all.sessions())[0]!.id);
    all.memory.restart('web');
    await elapse(70_000);
    expect(await all.sessions()).toEqual([]);
    all.memory.remove('web');
    all.memory.run('web', { labels });
    await elapse(1000);
    expect(Object.values(await all.states())).toEqual(['ready']);
  });

  test('it follows its file, and keeps the last good one', async () => {
    const file = (sessions: object) => JSON.stringify({ name: 'set', sessions });
    const all = world({ 'portside.yaml': file({ a: EXPOSE }) });
    all.memory.run('web');
    const { messages } = await control(all);
    const change = async (text: string, message: string) => {
      const count = () => messages().filter((each) => each.startsWith(message)).length;
      const before = count();
      writeFileSync(join(all.cwd, 'portside.yaml'), text);
      await elapse(61_000);
      await vi.waitUntil(() => count() > before, { interval: 5 });
      await elapse(1000);
      return (await all.sessions()).map(({ name }) => name);
    };
    expect(await change('sessions: [', 'the file is invalid')).toEqual(['a']);
    expect(await change(file({ b: REDIRECT }), 'read the file')).toEqual(['b']);
  });

  test('a failing session is tried ever more slowly, and reported once', async () => {
    const all = world();
    let tries = 0;
    all.memory.failure = ({ name }) => ((tries += Number(name.includes('back'))), 'broken');
    all.memory.run('web', { labels });
    const { messages } = await control(all);
    await elapse(40_000);
    expect(tries).toBeGreaterThan(4);
    expect(tries).toBeLessThan(8);
    expect(messages().filter((text) => text.startsWith('cannot start'))).toHaveLength(1);
  });

  test('a service that comes back beside its alias is diverted, and not stopped again', async () => {
    const all = world();
    all.memory.run('web');
    await all.start(ALIAS);
    await control(all);
    all.memory.start('web');
    await elapse(1000);
    expect([all.memory.get('web').state, await all.states()]).toEqual([
      'running',
      { 'web-alias': 'ready' },
    ]);
  });

  test("a session that breaks again does not wait for a slower one's repair", async () => {
    const all = world();
    for (const name of ['web', 'db']) all.memory.run(name);
    await all.start({ ...REDIRECT, name: 'quick' });
    await all.start({ ...REDIRECT, target: 'db', name: 'slow' });
    await control(all);
    const { launch } = all.memory;
    let isHeld = true;
    // The fake clock moves by itself, so this wait ends soon after `isHeld` does.
    const slowly = async (id: string) => {
      while (isHeld && all.memory.get(id).name.includes('slow'))
        await new Promise((done) => setTimeout(done, 50));
      return launch.call(all.memory, id);
    };
    Object.assign(all.memory, { launch: slowly });
    for (const name of ['web', 'db']) all.memory.restart(name);
    await elapse(1000);
    all.memory.restart('web');
    await elapse(1000);
    expect(await all.states()).toEqual({ quick: 'ready', slow: expect.stringMatching(/^broken/) });
    isHeld = false;
    await elapse(1000);
    expect(await all.states()).toEqual({ quick: 'ready', slow: 'ready' });
  });

  describe('with many sessions', () => {
    const names = [...'abcdefg'].map((letter) => `web-${letter}`);

    /** `beforeRepairs` gives the sessions whose old sidecars had stopped when the first new one started. */
    async function controlMany(flags = {}) {
      const all = world();
      for (const name of names) all.memory.run(name);
      for (const name of names) await all.start({ ...REDIRECT, ...flags, target: name, name });
      const { messages } = await control(all);
      const { launch, stop } = all.memory;
      const stopped = new Set<string>();
      let beforeRepairs: string[] | undefined;
      const starting = (id: string) => {
        beforeRepairs ??= [...stopped].sort();
        return launch.call(all.memory, id);
      };
      const stopping = (id: string) => {
        const { labels, name } = all.memory.get(id);
        if (name.includes('-in-')) stopped.add(labels['portside.managed.name']!);
        stop.call(all.memory, id);
      };
      Object.assign(all.memory, { launch: starting, stop: stopping });
      return { ...all, messages, beforeRepairs: () => beforeRepairs };
    }

    test('all resets come before any repair', async () => {
      const { memory, states, beforeRepairs } = await controlMany();
      for (const name of names) memory.restart(name);
      await elapse(2000);
      expect(beforeRepairs()).toEqual(names);
      expect(Object.values(await states())).toEqual(names.map(() => 'ready'));
    });

    test('so they do if the targets return between the listing and the plan', async () => {
      const { memory, states, beforeRepairs } = await controlMany();
      for (const name of names) memory.remove(name);
      await elapse(500);
      // The sessions have now waited long enough for their resets, but no timer has fired.
      vi.setSystemTime(Date.now() + 1000);
      for (const name of names) memory.stop(memory.run(name).id);
      // The first inspection follows the listing.
      vi.spyOn(memory, 'find').mockImplementationOnce((id) => {
        for (const name of names) memory.start(name);
        return memory.find(id);
      });
      await elapse(2000);
      expect(beforeRepairs()).toEqual(names);
      expect(Object.values(await states())).toEqual(names.map(() => 'ready'));
    });

    test('each that waits says so once, and keeps no sidecar that would take clients', async () => {
      const { memory, messages } = await controlMany({ kind: 'expose', ports: ':80' });
      for (const name of names) memory.stop(name);
      await elapse(5000);
      expect(messages().filter((text) => text === 'waiting')).toHaveLength(names.length);
      expect(memory.sidecars.filter(({ state }) => state === 'running')).toEqual([]);
    });
  });

  test('a swap of ports holds the lock of the session that releases its own', async () => {
    const all = world();
    all.memory.run('web');
    const swap = (a: number, b: number) => {
      const sessions = { a: { ...EXPOSE, ports: `${a}:80` }, b: { ...EXPOSE, ports: `${b}:80` } };
      writeFileSync(join(all.cwd, 'portside.yaml'), JSON.stringify({ name: 'set', sessions }));
      return up(all.client, {});
    };
    await swap(18001, 18002);
    const { stop } = all.memory;
    const unlocked: string[] = [];
    all.memory.stop = (id) => {
      const { name, labels } = all.memory.get(id);
      const lock = `portside-lock-${labels['portside.managed.id']}`;
      if (!all.memory.volumes.some((each) => each.name === lock)) unlocked.push(name);
      stop.call(all.memory, id);
    };
    expect(await swap(18002, 18001)).toMatchObject([{ error: null }, { error: null }]);
    expect([all.memory.history.includes('stop back'), unlocked]).toEqual([true, []]);
  });

  test('it outlasts the engine, says so on /healthz, and leaves its sessions at the end', async () => {
    const all = world();
    all.memory.run('web');
    await all.start(REDIRECT);
    const port = await freePort();
    const { running } = await control(all, { listen: String(port) });
    const get = (path: string) => fetch(`http://127.0.0.1:${port}${path}`);
    expect(await (await get('/metrics')).text()).toContain('portside_sessions{state="ready"} 1');
    all.memory.setDown(true);
    all.memory.restart('web');
    await elapse(2000);
    expect((await get('/healthz')).status).toBe(503);
    all.memory.setDown(false);
    await elapse(5000);
    expect((await get('/healthz')).status).toBe(200);
    expect(Object.values(await all.states())).toEqual(['ready']);
    all.abort();
    await running;
    expect(await all.sessions()).toHaveLength(1);
    expect(all.memory.volumes.filter(({ name }) => name.includes('controller'))).toEqual([]);
  });

  test.each([
    [{ resync: '0' }, /--resync takes 1 to 86400/],
    [{ listen: 'web:80' }, /is not an address to listen on/],
    [{ file: 'missing.yaml' }, /there is no file missing.yaml/],
  ])('%o is refused', (flags, message) => {
    const { invocation } = world().client;
    expect(() => checkOptions({ ...DEFAULTS, ...flags }, invocation)).toThrow(message);
  });
});

describe('the keeper', () => {
  async function keep({ context, engine, env }: World) {
    const recordFile = await KeeperRecordFile.of(engine, env);
    const record = { holder: await thisHolder(engine), version: '0', url: engine.endpoint.url };
    recordFile.write(record);
    const { log, messages } = logBook();
    const config = { id: recordFile.id, endpoint: engine.endpoint, record };
    void new Keeper(context, config, log, env).run();
    await elapse(1000);
    return { recordFile, exit: () => messages().find((text) => text.startsWith('exiting')) };
  }

  async function withRedirect() {
    const all = world();
    all.memory.run('web');
    await all.start({ ...REDIRECT, name: 'it' });
    return all;
  }

  test('it mends after a restart, and exits a moment after the last session', async () => {
    const all = await withRedirect();
    const { exit, recordFile } = await keep(all);
    all.memory.restart('web');
    await elapse(10_000);
    expect([await all.states(), exit()]).toEqual([{ it: 'ready' }, undefined]);
    await stopByName(all.client, 'it');
    await elapse(1500);
    expect(exit()).toBeUndefined();
    await elapse(3000);
    expect([exit(), recordFile.read()]).toEqual([expect.stringMatching(/no session/), undefined]);
  });

  test('it undoes what a killed command left', async () => {
    const all = world();
    all.memory.run('web');
    await all.startOrphan(ALIAS);
    await keep(all);
    expect([all.memory.get('web').state, all.memory.sidecars]).toEqual(['running', []]);
  });

  test('it gives way to the keeper on record', async () => {
    const all = await withRedirect();
    const { exit, recordFile } = await keep(all);
    recordFile.write({ holder: 'another', version: '1' });
    await elapse(2000);
    expect(exit()).toMatch(/another keeper has taken over/);
    expect(recordFile.read()?.holder).toBe('another');
  });

  test('it waits ten minutes for an engine that is gone', async () => {
    const all = await withRedirect();
    const { exit } = await keep(all);
    all.memory.setDown(true);
    await elapse(590_000);
    expect(exit()).toBeUndefined();
    await elapse(20_000);
    expect(exit()).toMatch(/the engine is gone/);
  });

  test('it is not needed for a direct route, nor beside a controller', async () => {
    const { memory, engine, start, sessions } = world();
    const kept = async () => (await sessionsForKeeper(engine, await sessions())).length;
    memory.run('web');
    await start(DIRECT);
    expect(await kept()).toBe(0);
    await start(REDIRECT);
    expect(await kept()).toBe(2);
    await claimSet(engine, WHOLE_ENGINE);
    expect(await kept()).toBe(0);
  });

  test('status says what keeps the sessions, and whose labels nobody reads', async () => {
    const all = await withRedirect();
    all.memory.run('labelled', { labels: { 'portside.expose': '80' } });
    const remarks = async () => (await overview(all.client)).remarks.join('\n');
    expect(await remarks()).toMatch(/^Nothing keeps it through.*\n.*labels of labelled are not/);
    await claimSet(all.engine, WHOLE_ENGINE);
    expect(await remarks()).toMatch(/^Kept by a controller \(pid \d+ on .*\)\.$/);
  });

  test.each([
    ['0', true],
    [' Off ', true],
    ['1', false],
    [undefined, false],
  ])('PORTSIDE_KEEPER=%s turns it off: %s', (value, isOff) =>
    expect(isKeeperOff({ PORTSIDE_KEEPER: value })).toBe(isOff),
  );
});

describe("a program's own sessions", () => {
  test('a handle does not stop a later session of its name', async () => {
    const { memory, client, start, states } = world();
    memory.run('web');
    const own = await startWithHandle(client, { ...EXPOSE, name: 'it' });
    await stopByName(client, 'it');
    await start({ ...EXPOSE, name: 'it' });
    await own.stop();
    expect(await states()).toEqual({ it: 'ready' });
  });

  test('they are mended while it lives, and it is told; others are left alone', async () => {
    const { memory, client, start, states, notes } = world();
    memory.run('web', { ports: [80, 81] });
    await start({ ...REDIRECT, ports: '81:3001', name: 'other' });
    const own = await startWithHandle(client, { ...REDIRECT, name: 'own' });
    onTestFinished(() => own.stop());
    notes.length = 0;
    memory.stop('web');
    await elapse(1000);
    memory.start('web');
    await elapse(1000);
    expect(await states()).toEqual({ own: 'ready', other: expect.stringMatching(/^broken/) });
    expect(notes).toEqual([
      'web is not running. The session own waits for it.',
      'web is back.',
      'Repaired own.',
    ]);
  });

  test('stopping the last one waits for a look at its ports, whose helper an exit would leave', async () => {
    const { memory, client } = world();
    memory.run('web');
    const own = await startWithHandle(client, { ...EXPOSE, ports: 'auto' });
    const socketsOf = memory.socketsOf.bind(memory);
    let looking = 0;
    const slowly = async (id: string) => {
      looking++;
      await new Promise((resolve) => setTimeout(resolve, 1000));
      looking--;
      return socketsOf(id);
    };
    Object.assign(memory, { socketsOf: slowly });
    while (looking === 0) await elapse(100);
    const lookingAtTheEnd = own.stop().then(() => looking);
    await elapse(5000);
    expect(await lookingAtTheEnd).toBe(0);
  });
});

describe('retries', () => {
  test('the wait doubles up to a minute', () =>
    expect([1, 2, 3, 7, 20].map(backoffMs)).toEqual([1000, 2000, 4000, 60_000, 60_000]));

  test("an event makes a retry due, unless the failure's own undoing may have caused it", () => {
    const retries = new Retries();
    const now = 1e12;
    for (let times = 0; times < 5; times++) retries.failed('id', 'why', now);
    retries.retryNow(now + 1000);
    expect(retries.delayFor('id', now + 1000)).toBe(15_000);
    retries.retryNow(now + 3000);
    expect(retries.delayFor('id', now + 3000)).toBe(0);
  });
});
