// The crossed test's rule that no two processes change one session at once can fail.
import { expect, test } from 'vitest';
import { findOverlaps } from '../crossed/overlaps';

const SESSIONS = new Map(Object.entries({ a1: 'a', 'portside-a-front': 'a', b1: 'b' }));
const overlapsIn = (...lines: string[]) => findOverlaps(lines, SESSIONS).overlaps;

test('a change that begins before the last has released its lock overlaps', () => {
  expect(
    overlapsIn(
      'run:1 POST /containers/create?name=portside-a-front',
      'keeper:2 DELETE /containers/a1?force=true',
    ),
  ).toEqual(['keeper:2 sent DELETE /containers/a1?force=true while run:1 changed a']);
});

test('changes in turn, of other sessions, or of a sidecar that is leaving do not', () => {
  expect(
    overlapsIn(
      'run:1 POST /v1.44/containers/a1/start',
      'keeper:2 POST /containers/b1/stop',
      'run:1 DELETE /volumes/portside-lock-a',
      'keeper:2 POST /containers/a1/rename?name=portside-a-front-leaving',
      'run:1 DELETE /containers/a1',
    ),
  ).toEqual([]);
});
