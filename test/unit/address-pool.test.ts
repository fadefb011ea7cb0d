import { expect, test } from 'vitest';
import { addressesToFill } from '../../src/model/address-pool';

const pool = (taken: number[], last = 254) => ({ first: 1, last, taken: [1, ...taken] });
const SIXTEEN = Array.from({ length: 16 }, (_, index) => 2 + index);

test.each([
  ['the wanted one is next', pool([]), { wanted: [2] }, []],
  ['free ones lie below the wanted one', pool([3]), { wanted: [5] }, [2, 4]],
  ['the wanted one is avoided too', pool([]), { wanted: [3], avoided: [2, 3] }, [2]],
  ['the wanted one is taken', pool([4]), { wanted: [4], avoided: [2] }, [2]],
  ['the wanted one is just in reach', pool([]), { wanted: [18] }, SIXTEEN],
  ['the wanted one is too far up', pool([]), { wanted: [19] }, []],
  ['an avoided one is taken', pool([2]), { avoided: [2] }, []],
  ['an avoided one is not next', pool([]), { avoided: [3] }, []],
  ['the next two are avoided', pool([]), { avoided: [2, 3] }, [2, 3]],
  ['a second container would get an avoided one', pool([]), { avoided: [3], count: 2 }, [2, 3]],
  ['a filler would take the last free one', pool([3], 3), { avoided: [2] }, []],
  ['there is room for one filler', pool([], 3), { avoided: [2] }, [2]],
])('the addresses to fill, where %s', (_, addresses, choice, filled) => {
  const whole = { wanted: [], avoided: [], count: 1, ...choice };
  expect(addressesToFill(addresses, whole)).toEqual(filled);
});
