import { expect, test, vi } from 'vitest';
import { passGuards } from '../../../src/docker/guards';
import { managedLabels } from '../../../src/model/labels';
import { breakAbandonedLocks, LockLostError, withLock } from '../../../src/state/locks';
import type { MemoryEngine } from '../../support/memory-engine';
import { elapse, world } from '../../support/world';

const HOUR = 3_600_000;

function addLock(memory: MemoryEngine, id: string, fields: object) {
  const name = `portside-lock-${id}`;
  const all = { type: 'lock', holder: 'elsewhere ns 1', token: id, since: '0', ...fields };
  memory.addVolume(name, managedLabels(name, all));
}

const names = ({ volumes }: MemoryEngine) => volumes.map(({ name }) => name);

test.each([-HOUR, HOUR])('a lock lasts while it is renewed, by a clock %i ms off', async (off) => {
  const { memory, context } = world();
  addLock(memory, 'one', { renewed: 'true', since: String(Date.now() + off) });
  const work = vi.fn(async () => undefined);
  const waiting = withLock(context, 'one', work);
  for (let count = 0; count < 10; count++) {
    addLock(memory, `renewal${count}`, { renews: 'one' });
    await elapse(6000);
  }
  expect(work).not.toHaveBeenCalled();
  await elapse(6000);
  expect(work).toHaveBeenCalled();
  await waiting;
  expect(names(memory)).toEqual([]);
});

test("a dead machine's locks expire together, and an earlier release's never do", async () => {
  const { memory, context } = world();
  for (const id of ['a', 'b', 'c']) addLock(memory, id, { renewed: 'true' });
  addLock(memory, 'stray', { renews: 'gone' });
  addLock(memory, 'old', {});
  const breaking = breakAbandonedLocks(context);
  await elapse(12_000);
  expect(names(memory)).toEqual(['portside-lock-old']);
  await breaking;
});

test('a holder renews a long lock with one volume at a time, and a short one with none', async () => {
  const { memory, context } = world();
  const seen = new Set<string>();
  await withLock(context, 'one', async () => {
    await passGuards();
    expect(names(memory)).toEqual(['portside-lock-one']);
    for (let count = 0; count < 5; count++) {
      await elapse(3000);
      expect(names(memory)).toHaveLength(2);
      seen.add(names(memory)[1]!);
    }
  });
  expect([seen.size, names(memory)]).toEqual([5, []]);
});

test('a holder that slept goes on if nobody took its lock', async () => {
  const { memory, context } = world();
  await withLock(context, 'one', async () => {
    vi.setSystemTime(Date.now() + HOUR);
    await passGuards();
  });
  expect(names(memory)).toEqual([]);
});

test("a holder that slept may change nothing once its lock is another's", async () => {
  const { memory, context } = world();
  const change = vi.fn();
  const holding = withLock(context, 'one', async () => {
    vi.setSystemTime(Date.now() + HOUR);
    memory.volumes = [];
    addLock(memory, 'one', { renewed: 'true' });
    await passGuards();
    change();
  });
  await expect(holding).rejects.toThrow(LockLostError);
  expect(change).not.toHaveBeenCalled();
  expect(names(memory)).toEqual(['portside-lock-one']);
});
