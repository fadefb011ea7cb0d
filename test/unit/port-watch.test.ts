import { expect, test } from 'vitest';
import { PortWatch } from '../../src/controller/port-watch';
import { snapshotOf } from '../support/snapshot';

/** The seconds at which it lets a check run, on an engine whose containers are not on this machine. */
function checksOf(watch: PortWatch, mayBackOff: boolean, seconds = 600) {
  const times: number[] = [];
  for (let second = 0; second < seconds; second += 2) {
    if (second % 60 === 0) watch.forgetCounts();
    watch.beforeListing();
    if (watch.isQuiet(second * 1000, mayBackOff)) continue;
    watch.onCheck(snapshotOf([]), second * 1000);
    times.push(second);
  }
  return times;
}

test('checks that create containers follow a change in the engine, and back off to none', () => {
  const watch = new PortWatch();
  expect(checksOf(watch, true)).toEqual([0, 2, 6, 14, 30]);
  expect(checksOf(watch, true)).toEqual([]);
  watch.reset();
  expect(checksOf(watch, true)).toEqual([0, 2, 6, 14, 30]);
});

test('a change that comes while the engine is read for a check makes another check due', () => {
  const watch = new PortWatch();
  watch.beforeListing();
  watch.reset();
  watch.onCheck(snapshotOf([]), 0);
  expect(watch.isQuiet(0, true)).toBe(false);
  watch.beforeListing();
  watch.onCheck(snapshotOf([]), 0);
  expect(watch.isQuiet(0, true)).toBe(true);
});

test('those for `auto` go on', () => expect(checksOf(new PortWatch(), false)).toHaveLength(300));
