import { expect, test } from 'vitest';
import { locate, newChild, processState, thisProcess } from '../../src/machine/processes';
import { background } from '../support/run';

const linux = { host: 'a', pidNamespace: 'pid:[1]', pid: 7, machine: 'm', boot: 'b', birth: '1' };
const mac = { ...linux, pidNamespace: '', boot: '', birth: '@1' };
const windows = { ...mac, machine: '' };

test.for([
  ['Linux under another host name', linux, { host: 'renamed' }, 'here'],
  ['Linux before a reboot', linux, { boot: 'earlier' }, 'before a reboot'],
  ['a clone of this machine', linux, { host: 'clone', boot: 'other' }, 'elsewhere'],
  ['another machine of this name', linux, { machine: 'other', boot: 'other' }, 'elsewhere'],
  ['a container of this machine', linux, { pidNamespace: 'pid:[2]' }, 'elsewhere'],
  ['the first release, which noted only the name', linux, { machine: '', boot: '' }, 'here'],
  ['a Mac under another host name', mac, { host: 'renamed' }, 'here'],
  ['another Mac of this name', mac, { machine: 'other' }, 'elsewhere'],
  ['Windows', windows, {}, 'here'],
  ['another Windows', windows, { host: 'other' }, 'elsewhere'],
] as const)('a process of %s', ([, own, difference, place]) => {
  expect(locate({ ...own, ...difference }, own)).toBe(place);
});

test('a process is alive until it ends, and a pid that is used again is not it', async () => {
  const { child, done } = background('sleep', ['60']);
  const id = newChild(child.pid!);
  // Without /proc, the birth is a time, which is compared with what `ps` says.
  const byClock = (ageMs: number) => ({ ...id, birth: `@${Date.now() - ageMs}` });
  const states = [id, byClock(0), byClock(3_600_000), thisProcess()].map(processState);
  expect(await Promise.all(states)).toEqual(['alive', 'alive', 'dead', 'self']);
  child.kill();
  await done;
  expect(await processState(id)).toBe('dead');
});
