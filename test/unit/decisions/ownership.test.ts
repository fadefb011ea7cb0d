// Which of several processes repairs a session. The others are real processes that do nothing.
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { version } from '../../../package.json';
import { up } from '../../../src/actions/files';
import { startFromFlags } from '../../../src/actions/sessions';
import { status } from '../../../src/actions/status';
import { Controller } from '../../../src/controller/controller';
import type { Role } from '../../../src/controller/ownership';
import { formatHolder } from '../../../src/docker/holder';
import { isSuspended, newChild, thisProcess } from '../../../src/machine/processes';
import { managedLabels } from '../../../src/model/labels';
import type { Origin } from '../../../src/model/spec';
import { claimSet, WHOLE_ENGINE } from '../../../src/state/claims';
import { KeeperRecordFile } from '../../../src/state/keeper-record';
import { withLock } from '../../../src/state/locks';
import { background } from '../../support/run';
import { DEAD_HOLDER, elapse, REDIRECT, world } from '../../support/world';

type World = ReturnType<typeof world>;
const ELSEWHERE = formatHolder({
  ...thisProcess(),
  host: 'other',
  machine: 'other',
  boot: 'other',
});

function otherProcess() {
  const { child, done } = background('sleep', ['600']);
  onTestFinished(() => void child.kill('SIGKILL'));
  const id = newChild(child.pid!);
  return {
    holder: formatHolder(id),
    kill: () => child.kill('SIGKILL') && done,
    suspend: () => child.kill('SIGSTOP') && vi.waitUntil(() => isSuspended(id), { interval: 5 }),
  };
}

function addController({ memory }: World, holder: string, fields = {}) {
  const name = `portside-controller--${memory.volumes.length}`;
  const claim = { type: 'claim', set: WHOLE_ENGINE, holder, release: version, since: '1' };
  memory.addVolume(name, managedLabels(name, { ...claim, ...fields }));
}

async function addKeeper({ engine, env }: World, holder: string) {
  (await KeeperRecordFile.of(engine, env)).write({ holder, version, url: engine.endpoint.url });
}

async function withSession(origin: Origin = {}) {
  const all = world();
  all.memory.run('web');
  const session = await startFromFlags(
    all.client,
    all.context,
    { ...REDIRECT, name: 'it' },
    origin,
  );
  return { ...all, session };
}

/** Starts a loop in this role, and then restarts the session's target. */
async function breakUnder(role: Role, all: World, home = all.context.home) {
  const context = { ...all.context, home, unattended: 'repairer' as const };
  if (role === 'controller') await claimSet(all.engine, WHOLE_ENGINE);
  void new Controller(context, { result: () => undefined }, { role, env: all.env }).run();
  await vi.waitUntil(() => all.memory.isWatched, { interval: 5 });
  all.memory.restart('web');
}

/** The fake clock moves in short steps, so that real reads of /proc end in between. */
async function secondsUntilRepaired({ states }: World, most = 20) {
  const began = Date.now();
  while ((await states()).it !== 'ready' && Date.now() - began < most * 1000) await elapse(250);
  return Math.floor((Date.now() - began) / 1000);
}

const attachedTo = (holder: string): Origin => ({ attached: true, maker: `id ${holder}` });

describe('the next in line waits', () => {
  test.each<[string, Role, number, () => Promise<World>]>([
    ['a keeper, for nobody', 'keeper', 0, () => withSession()],
    ['a keeper, for a command', 'keeper', 10, () => withSession(attachedTo(otherProcess().holder))],
    [
      'a keeper, for a program',
      'keeper',
      0,
      () => withSession({ maker: `id ${otherProcess().holder}` }),
    ],
    [
      'a program, for another whose session it has found, and that has ended',
      'process',
      0,
      () => withSession({ maker: `id ${DEAD_HOLDER}` }),
    ],
    [
      'a controller, for a command out of sight',
      'controller',
      5,
      () => withSession(attachedTo(ELSEWHERE)),
    ],
    [
      'a controller, for a program',
      'controller',
      0,
      () => withSession({ maker: `id ${ELSEWHERE}` }),
    ],
  ])('%s', async (_, role, seconds, setUp) => {
    const all = await setUp();
    await breakUnder(role, all);
    expect(await secondsUntilRepaired(all)).toBe(seconds);
  });

  test.each([
    ['an older controller', {}, 10],
    ['a younger one', { since: String(Date.now() * 2) }, 0],
    ['one of an earlier release', { release: '0.1.0' }, 0],
    ['one that was killed', { holder: DEAD_HOLDER }, 0],
    ['one on another machine', { holder: ELSEWHERE }, 5],
  ])('a controller, for %s', async (_, fields, seconds) => {
    const all = await withSession();
    addController(all, otherProcess().holder, fields);
    await breakUnder('controller', all);
    expect(await secondsUntilRepaired(all)).toBe(seconds);
  });

  test("a keeper, for the keeper of the session's own user, and only once", async () => {
    const all = await withSession();
    await breakUnder('keeper', all, '/another/state/folder');
    expect(await secondsUntilRepaired(all)).toBe(5);
    all.memory.restart('web');
    expect(await secondsUntilRepaired(all)).toBe(0);
  });

  test('a program, for the keeper', async () => {
    const all = await withSession({ maker: `id ${formatHolder(thisProcess())}` });
    await addKeeper(all, otherProcess().holder);
    await breakUnder('process', all);
    expect(await secondsUntilRepaired(all)).toBe(10);
  });

  test('for as long as the owner is at work', async () => {
    const all = await withSession(attachedTo(otherProcess().holder));
    await withLock(all.context, all.session.id, async () => {
      await breakUnder('keeper', all);
      expect(await secondsUntilRepaired(all, 15)).toBe(15);
    });
    expect(await secondsUntilRepaired(all)).toBeGreaterThanOrEqual(9);
  });
});

describe('the next in line takes over within seconds', () => {
  test('from a controller that is killed', async () => {
    const all = await withSession();
    const older = otherProcess();
    addController(all, older.holder);
    await breakUnder('controller', all);
    expect(await secondsUntilRepaired(all, 3)).toBe(3);
    await older.kill();
    expect(await secondsUntilRepaired(all)).toBeLessThan(3);
  });

  test('from a command that is suspended', async () => {
    const command = otherProcess();
    const all = await withSession(attachedTo(command.holder));
    await breakUnder('keeper', all);
    expect(await secondsUntilRepaired(all, 3)).toBe(3);
    await command.suspend();
    expect(await secondsUntilRepaired(all)).toBeLessThan(3);
  });
});

describe('a session has settled', () => {
  const settled = async ({ client }: World) => (await status(client, 'it', {}))[0]!.settled;

  test('unless it is broken, or a process is changing it', async () => {
    const all = await withSession();
    expect(await settled(all)).toBe(true);
    expect(await withLock(all.context, all.session.id, () => settled(all))).toBe(false);
    all.memory.restart('web');
    expect(await settled(all)).toBe(false);
  });

  test('beside the lock of a process that was killed', async () => {
    const all = await withSession();
    const name = `portside-lock-${all.session.id}`;
    all.memory.addVolume(name, managedLabels(name, { type: 'lock', holder: DEAD_HOLDER }));
    expect(await settled(all)).toBe(true);
  });

  test('while it waits for its target, once its connections are reset', async () => {
    const all = await withSession();
    all.memory.stop('web');
    expect(await status(all.client, 'it', {})).toMatchObject([
      { state: 'waiting', settled: false },
    ]);
    await breakUnder('keeper', all);
    all.memory.stop('web');
    const waited = await status(all.client, 'it', { wait: true });
    expect(waited).toMatchObject([{ state: 'waiting', settled: true }]);
  });

  test('unless it has never started, and now could', async () => {
    const sessions = { it: { kind: 'expose', target: 'web' } };
    const all = world({ 'portside.yaml': JSON.stringify({ sessions }) });
    const web = all.memory.run('web', { ports: [] });
    await up(all.client, {});
    expect(await settled(all)).toBe(true);
    web.ports = [80];
    expect(await status(all.client, 'it', {})).toMatchObject([
      { state: 'waiting', settled: false },
    ]);
  });

  test('or the wait for that fails, and says why', async () => {
    const all = await withSession();
    all.memory.restart('web');
    const waiting = status(all.client, undefined, { waitTimeout: 2 }).catch((error) => error);
    await elapse(3000);
    expect(await waiting).toMatchObject({
      code: 'TIMEOUT',
      message: expect.stringMatching(/^not settled after 2 s: it \(the target was restarted/),
    });
  });

  test.each([NaN, -1, 86_401, '5'])('and a timeout of %o is refused', async (waitTimeout) => {
    const options = { waitTimeout: waitTimeout as number };
    await expect(status(world().client, undefined, options)).rejects.toThrow(/number of seconds/);
  });
});
