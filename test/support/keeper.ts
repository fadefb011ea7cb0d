import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { afterEach, beforeEach, expect, onTestFinished } from 'vitest';
import { tryOrUndefined } from '../../src/model/errors';
import { endKeepers } from './keeper-processes';
import { folderWith, portside, run } from './run';

let isWatched = false;

/** Tests run with the keeper on, as users do, and none inherits another's keeper. */
export function keepEachTest() {
  beforeEach(({ onTestFinished }) => {
    isWatched = false;
    process.env.PORTSIDE_KEEPER = '1';
    // A controller that the test's clean-up ends may start one more.
    onTestFinished(endKeepers);
  });
  // The test's clean-up follows, and must not meet repairs.
  afterEach(() => (isWatched ? undefined : endKeepers()));
}

/** For a test that is about what happens with no keeper. Call it before the test starts a session. */
export function withoutKeeper() {
  process.env.PORTSIDE_KEEPER = '0';
}

/** Gives the test's keeper a state folder of its own, to read. The test fails if a keeper outlasts its sessions. */
export function watchKeeper() {
  isWatched = true;
  const home = folderWith();
  const folder = join(home, 'portside');
  const before = { ...process.env };
  Object.assign(process.env, { PORTSIDE_KEEPER: '1', XDG_STATE_HOME: home });

  const log = (): { pid: number; msg: string; session?: string }[] =>
    (tryOrUndefined(() => readFileSync(join(folder, 'keeper.log'), 'utf8')) ?? '')
      .split('\n')
      .slice(0, -1)
      .map((line) => JSON.parse(line));
  const records = () =>
    (tryOrUndefined(() => readdirSync(folder)) ?? [])
      .filter((name) => !name.startsWith('keeper.log'))
      .map((name) => join(folder, name));
  /** The keepers of this test that run: those on record, and any other that has written to the log. */
  const pids = async () => {
    const recorded = records().map((path) =>
      tryOrUndefined(() => JSON.parse(readFileSync(path, 'utf8')).holder.split(' ')[2]),
    );
    const known = [
      ...new Set([...recorded, ...log().map(({ pid }) => pid)].filter(Boolean).map(Number)),
    ];
    const { stdout } = await run('ps', ['-o', 'pid=,args=', '-p', [process.pid, ...known].join()]);
    return stdout
      .split('\n')
      .filter((line) => line.endsWith('portside.cjs keeper'))
      .map((line) => parseInt(line));
  };
  const kill = async () => {
    const victims = await pids();
    for (const pid of victims) process.kill(pid, 'SIGKILL');
    await expect.poll(pids).toEqual([]);
    return victims.length > 0;
  };
  onTestFinished(async () => {
    await portside('stop --all');
    for (let tries = 0; tries < 100 && (await pids())[0]; tries++) await sleep(100);
    const left = await pids();
    for (const pid of left) process.kill(pid, 'SIGKILL');
    for (const name of ['PORTSIDE_KEEPER', 'XDG_STATE_HOME']) delete process.env[name];
    Object.assign(process.env, before);
    expect(left, 'keepers that were left behind').toEqual([]);
  });
  return { folder, log, records, pids, kill };
}
