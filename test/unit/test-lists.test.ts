import { readdirSync } from 'node:fs';
import { expect, test } from 'vitest';
import { listProblems } from '../../scripts/test-lists';

test('each file of engine tests is in one list', () => expect(listProblems()).toEqual([]));

test('a file that is in no list, and a listed one that is gone, are named', () => {
  const files = readdirSync('test/engine').map((name) => name.replace('udp.', 'renamed.'));
  expect(listProblems(files)).toEqual([
    expect.stringMatching(/^renamed.test.ts is 0 times/),
    expect.stringMatching(/^udp.test.ts .* does not exist/),
  ]);
});
