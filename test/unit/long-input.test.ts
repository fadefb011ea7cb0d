import { expect, test } from 'vitest';
import { expectedPorts } from '../../src/connect/neighbourhood';
import { toSessionName } from '../../src/model/names';
import { splitMappings } from '../../src/model/ports';
import { parseDotenv } from '../../src/spec/dotenv';
import { parseYaml } from '../../src/spec/yaml';

// Nothing here is timed. Each input is so long that work which grows with its square would not end
// within the test's limit. ESLint checks the patterns themselves.

const hostReferencesIn = (variables: [string, string][]) =>
  expectedPorts(variables, ['db'], []).map(({ host, port }) => ({ host, port }));
const long = (piece: string, length = 1_000_000) => piece.repeat(length / piece.length);

test.for([
  'ab12',
  'a.',
  'a-',
  'a+',
  'a,',
  'a:',
  'a://',
  'host=a;',
  'host=a ',
  "pwd='",
  'a@',
  ' ',
  '{"a":',
  'tcp(',
])('a variable of 200,000 characters of %j is read', (piece) => {
  const found = hostReferencesIn([['BLOB', `${long(piece, 200_000)}\n' x://db:5432`]]);
  expect(found).toContainEqual({ host: 'db', port: 5432 });
});

test('thirty thousand hosts find their ports', () => {
  const variables = Array.from({ length: 30_000 }, (_, index): [string, string][] => [
    [`S${index}_HOST`, 'db'],
    [`s${index}_port`, '5432'],
  ]);
  expect(hostReferencesIn(variables.flat())).toEqual([{ host: 'db', port: 5432 }]);
});

test('long runs of one character are read in lists, names and .env', () => {
  expect(splitMappings([`${long('\n')}80`])).toEqual(['80']);
  expect(toSessionName(`a${long('-')}b`)).toHaveLength(64);
  for (const text of [`A${long(' ')}!`, `A=${long(' ')}"`, `export${long(' ')}!`])
    expect(() => parseDotenv(text, '.env', new Map())).toThrow(/expected NAME=VALUE/);
});

test('aliases are resolved in one pass, up to their limit', () => {
  const uses = (anchor: string, count: number) =>
    `- &${anchor} x\n${`- *${anchor}\n`.repeat(count)}`;
  const { value, faults } = parseYaml([...'abcdef'].map((anchor) => uses(anchor, 19_000)).join(''));
  expect([faults, (value as string[]).length]).toEqual([[], 6 * 19_001]);
  expect(parseYaml(uses('a', 20_001)).faults).toMatchObject([
    { message: 'aliases expand too far' },
  ]);
}, 30_000);

test('a large map that is merged many times is refused', () => {
  const keys = Array.from({ length: 10_000 }, (_, index) => `k${index}: v`);
  const text = `- &a { ${keys.join(', ')} }\n${'- { <<: *a }\n'.repeat(10_000)}`;
  expect(parseYaml(text).faults).toMatchObject([{ message: 'aliases expand too far' }]);
});

test('an alias takes the latest anchor of its name, and keeps its own position', () => {
  const { value, locate, place } = parseYaml('a: &x 1\nb: *x\nc: &x {k: v}\nd: *x');
  expect(value).toEqual({ a: '1', b: '1', c: { k: 'v' }, d: { k: 'v' } });
  expect([['d'], ['d', 'k']].map((path) => place(locate(path)))).toEqual(['4:4', '3:11']);
});

test('a duplicate key under an anchor is reported once', () => {
  expect(parseYaml('- &a {k: 1, k: 2}\n- *a').faults).toHaveLength(1);
});

test('an alias before its anchor is refused', () => {
  expect(parseYaml('- *a\n- &a x').faults[0]?.message).toMatch(/^Unresolved alias.*: a$/);
});

test('many aliases inside their own anchor give a circular value', () => {
  const { value } = parseYaml(`&a\n- x\n${'- *a\n'.repeat(19_000)}`);
  expect(value).toHaveProperty([19_000, 1, 1, 0], 'x');
}, 30_000);
