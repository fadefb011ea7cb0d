import fc from 'fast-check';
import { expect, test } from 'vitest';
import { PortsideError } from '../../src/model/errors';
import { parsePorts } from '../../src/model/ports';

const seeded = { seed: 1, numRuns: 300 };
const tcp = (listen: unknown, to: number, rest = {}) => ({ protocol: 'tcp', listen, to, ...rest });

test.for([
  ['80', [tcp(80, 80)]],
  [':80', [tcp('any', 80)]],
  ['8080:80', [tcp(8080, 80)]],
  ['127.0.0.1::80', [tcp('any', 80, { address: '127.0.0.1' })]],
  ['[0:0::1]:8080:80', [tcp(8080, 80, { address: '::1' })]],
  ['8000-8001:9000-9001', [tcp(8000, 9000), tcp(8001, 9001)]],
  ['8000-8009:80', [tcp({ first: 8000, last: 8009 }, 80)]],
  [' 1 ; 2/TCP6, ', [tcp(1, 1), tcp(2, 2, { family: 6 })]],
  ['53/Tcp+Udp', [tcp(53, 53), tcp(53, 53, { protocol: 'udp' })]],
] as const)('reads %s', ([text, expected]) => expect(parsePorts([text])).toEqual(expected));

test.for([
  ['0', /out of range/],
  ['65536:80', /out of range/],
  ['1-3:1-2', /unequal length/],
  ['1-1001', /at most 1000/],
  ['1-600,1001-1401', /at most 1000/],
  ['80/sctp', /unknown protocol/],
  ['[::1]:80:80/tcp4', /not an IPv4 address/],
  ['http', /not a port mapping/],
] as const)('refuses %s', ([text, message]) => expect(() => parsePorts([text])).toThrow(message));

test('ranges of equal length pair up in order', () => {
  const start = fc.integer({ min: 1, max: 64_000 });
  const pairsUp = fc.property(
    start,
    start,
    fc.integer({ min: 1, max: 1000 }),
    (left, right, size) => {
      const ports = parsePorts([`${left}-${left + size - 1}:${right}-${right + size - 1}`]);
      expect(ports.map(({ listen, to }) => `${listen}:${to}`).join()).toBe(
        Array.from({ length: size }, (_, i) => `${left + i}:${right + i}`).join(),
      );
    },
  );
  fc.assert(pairsUp, seeded);
});

test('any text gives valid ports or a clear error', () => {
  const piece = fc.constantFrom(
    '80',
    '0',
    '65535',
    '70000',
    ':',
    ':',
    '-',
    '/',
    ',',
    'udp',
    '[',
    ']',
    '::1',
    '1.2.3.4',
    ' ',
    '$(x)',
  );
  let accepted = 0;
  const isSafe = fc.property(fc.array(piece, { minLength: 1, maxLength: 6 }), (pieces) => {
    let ports;
    try {
      ports = parsePorts([pieces.join('')]);
    } catch (error) {
      return error instanceof PortsideError;
    }
    accepted += ports.length;
    return ports.every(
      ({ to, address = '' }) => to >= 1 && to <= 65535 && /^[\d.:a-f]*$/.test(address),
    );
  });
  fc.assert(isSafe, { ...seeded, numRuns: 3000 });
  expect(accepted).toBeGreaterThan(50);
});
