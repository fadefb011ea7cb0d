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

test.for([
  ['baggage: dev=alice', 'baggage: dev=alice', true],
  ['baggage: dev=alice', 'baggage: a=1, dev=alice;prop, b=2', true],
  ['baggage: dev=alice', 'baggage: a=1\r\nbaggage: b=2,\tdev=alice ,c=3', true],
  ['baggage: dev=alice', 'baggage: dev = alice', true],
  ['baggage: dev=alice', 'baggage: dev=alice2', false],
  ['baggage: dev=alice', 'baggage: xdev=alice', false],
  ['baggage: dev=alice', 'baggage: a=1;dev=alice', false],
  ['baggage: dev=alice', 'baggage: a=1\r\nother: b,dev=alice', false],
  ['baggage: dev=alice', 'x-baggage: dev=alice', false],
  ['baggage: a=1;p, b=2', 'baggage: a=1;p, b=2', true],
  ['baggage: a=1, b=2', 'baggage: b=2,c=3,a=1', true],
  ['baggage: a=1, b=2', 'baggage: a=1', false],
  ['baggage: ,', 'baggage: a=1', false],
  ['tracestate: dev=alice', 'tracestate: a=1,dev=alice', true],
  ['tracestate: dev=alice', 'tracestate: dev=alice;2', false],
  ['Cookie: dev=alice', 'cookie: a=1; dev=alice; b=2', true],
  ['Cookie: dev=alice', 'cookie: a=1,dev=alice', false],
  ['Cookie: dev=alice', 'cookie: dev=alice,bob', false],
  ['Cookie: a=1\u00a0; b=2', 'cookie: a=1\xc2\xa0; b=2', true],
  ['x-dev: alice', 'x-dev: bob, alice', false],
] as const)('the filter %j, for %j: %s', ([filter, sent, matches]) => {
  const pattern = patternOf({ header: parseHeaders([filter]) });
  expect(new RegExp(pattern).test(`/\r\n${sent}\r\n\r\n`)).toBe(matches);
});

test('the longest pattern fits into a message to the splitter of any release', () => {
  const members = Array.from({ length: 30 }, (_, index) => `${index}=${'é'.repeat(64)}`);
  const largest = { ...REDIRECT, header: `tracestate: ${[...members, 'a=1', 'b=2'].join()}` };
  const { spec, problems } = checkSpec(largest);
  expect(problems).toEqual([]);
  expect(patternOf(spec!).length).toBeLessThan(32_000);

  const many = Array.from({ length: 600 }, (_, index) => `${index}=a`).join();
  const long = checkSpec({ ...REDIRECT, header: `baggage: ${many}` });
  expect(long.problems).toEqual([]);
  expect(patternOf(long.spec!).length).toBeLessThan(32_000);
  expect(new RegExp(patternOf(long.spec!)).test(`/\r\nbaggage: ${many}\r\n\r\n`)).toBe(true);
});
