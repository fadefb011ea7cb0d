import { expect, test } from 'vitest';
import { fillersNeeded } from '../../src/model/address-pool';

const pool = (taken: number[], last = 254) => ({ first: 1, last, taken: [1, ...taken] });

test.each([
  ['the wanted address is next', pool([]), { wanted: [2] }, 0],
  ['free addresses lie below the wanted one', pool([3]), { wanted: [5] }, 2],
  [
    'a wanted address wins over the same avoided one',
    pool([]),
    { wanted: [3], avoided: [2, 3] },
    1,
  ],
  ['the wanted address is taken', pool([4]), { wanted: [4], avoided: [2] }, 1],
  ['the wanted address takes the most fillers', pool([]), { wanted: [18] }, 16],
  ['the wanted address is too far up', pool([]), { wanted: [19] }, 0],
  ['an avoided address is taken', pool([2]), { avoided: [2] }, 0],
  ['an avoided address is not next', pool([]), { avoided: [3] }, 0],
  ['the next two are avoided', pool([]), { avoided: [2, 3] }, 2],
  ['the second container would get an avoided one', pool([]), { avoided: [3], count: 2 }, 2],
  ['a filler would take the last free address', pool([3], 3), { avoided: [2] }, 0],
  ['there is room for one filler', pool([], 3), { avoided: [2] }, 1],
])('fillers, where %s', (_, addresses, choice, needed) => {
  expect(fillersNeeded(addresses, { wanted: [], avoided: [], count: 1, ...choice })).toBe(needed);
});
