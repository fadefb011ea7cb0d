import fc from 'fast-check';
import { expect, test } from 'vitest';
import { isBelowAny, parseHeaders, parsePaths } from '../../src/model/filter';
import { patternOf } from '../../src/relays/filter/pattern';
import { checkSpec } from '../../src/spec/check';

const REDIRECT = { kind: 'redirect', target: 'api', ports: '80:3000' };

test('two spellings of a filter are one spec', () => {
  const one = checkSpec({ ...REDIRECT, header: ['X-B:2', 'x-a: 1, 2 '], path: ['/b/', '/a'] });
  const other = checkSpec({ ...REDIRECT, header: 'x-a: 1, 2\nx-b: 2\n', path: '/a, /b' });
  expect(one.spec).toMatchObject({ header: ['x-a: 1, 2', 'x-b: 2'], path: ['/a', '/b'] });
  expect(other).toEqual(one);
});

test.for([
  [{ header: 'x-dev' }, /"x-dev" is not a header.*x-dev: alice/],
  [{ header: 'x dev: one' }, /is not a header/],
  [{ header: 'x-dev:' }, /is not a header/],
  [{ header: 'x-dev: a\u001bb' }, /control character/],
  [{ header: { 'x-dev': 'one' } }, /text in quotes/],
  [{ header: [] }, /empty/],
  [{ header: `x: ${'a'.repeat(5000)}` }, /at most 4096 bytes/],
  [{ path: 'v2' }, /Begin it with a slash/],
  [{ path: '/v2?a' }, /more than a path/],
  [{ path: '/a b' }, /%20/],
  [{ path: '/', kind: 'alias' }, /needs the container running/],
  [{ path: '/', kind: 'expose' }, /works with redirect/],
  [{ path: '/', ports: '53/udp' }, /must be TCP/],
  [{ path: '/', ports: '80-99' }, /at most 16 ports/],
  [{ path: '/', cut: true }, /other people's requests/],
  [{ path: '/', tls: true }, /cannot read TLS/],
  [{ path: '/', allow: '10.0.0.0/8' }, /callers' addresses/],
] as const)('%j is refused', ([input, message]) => {
  const { problems } = checkSpec({ ...REDIRECT, ...input });
  expect(problems.map((each) => each.message).join('\n')).toMatch(message);
});

test('a pattern is one word of plain characters, and matches just what its filter says', () => {
  const value = fc
    .string({ unit: fc.constantFrom(...'a.*\\"$ é#('), minLength: 1, maxLength: 3 })
    .map((text) => `v${text}v`);
  const path = fc
    .string({ unit: fc.constantFrom(...'/a.|'), maxLength: 4 })
    .map((text) => `/${text}`);
  const property = fc.property(
    value,
    value,
    path,
    path,
    fc.boolean(),
    (wanted, other, prefix, asked, isSame) => {
      const filter = { header: parseHeaders([`X-Dev: ${wanted}`]), path: parsePaths([prefix]) };
      const pattern = patternOf(filter);
      expect(pattern).toMatch(/^[\w\\^()?=:|[\]/*]+$/);
      const sent = isSame ? wanted : other;
      const head = Buffer.from(`${asked}\r\nhost: x-dev: ${wanted}\r\nx-dev: ${sent}\r\n\r\n`);
      expect(new RegExp(pattern).test(head.toString('latin1'))).toBe(
        sent === wanted && isBelowAny(filter.path, asked),
      );
    },
  );
  fc.assert(property, { seed: 1, numRuns: 500 });
});
