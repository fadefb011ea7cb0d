import fc from 'fast-check';
import { expect, test } from 'vitest';
import { formatDotenv, parseDotenv } from '../../src/sources/dotenv';
import { interpolate } from '../../src/sources/interpolate';

const variables = new Map([
  ['SET', 'yes'],
  ['EMPTY', ''],
]);

test.for(
  Object.entries({
    '$SET ${SET}x $UNSET.': 'yes yesx .',
    '${EMPTY:-d} ${EMPTY-d} ${UNSET-d}': 'd  d',
    '${SET:+a} ${EMPTY:+a} ${EMPTY+a} ${UNSET+a}': 'a  a ',
    '${UNSET:-${EMPTY:-${SET}}}': 'yes',
    '${SET:-${UNSET:?never}}${EMPTY?fine}': 'yes',
    '$$SET $${SET} $ 5$': '$SET ${SET} $ 5$',
  }),
)('fills in %s', ([text, expected]) => expect(interpolate(text, variables)).toBe(expected));

test.for(
  Object.entries({
    '${EMPTY:?why}': /required: why/,
    '${UNSET?}': /required/,
    '${SET': /never closed/,
    '${1}': /not a variable/,
  }),
)('refuses %s', ([text, message]) => expect(() => interpolate(text, variables)).toThrow(message));

test('reads .env as Compose does', () => {
  const text = `# note\nexport A = one # note\nB='$A # x'\nC="$A\\n\\$A"\nD=a#b\nE=\nF\nG: \${A}s\n`;
  expect(Object.fromEntries(parseDotenv(text, '.env', {}))).toEqual({
    A: 'one',
    B: '$A # x',
    C: 'one\n$A',
    D: 'a#b',
    E: '',
    G: 'ones',
  });
  expect(() => parseDotenv('A=1\nB="open', '.env', {})).toThrow(/^\.env:2:1: /);
});

test('any value survives being written and read', () => {
  const value = fc.string({ unit: fc.constantFrom(...`a '"\\$#{}\n\r=né`) });
  fc.assert(
    fc.property(value, (text) => parseDotenv(formatDotenv('A', text), '', {}).get('A') === text),
    { seed: 3, numRuns: 2000 },
  );
});
