import fc from 'fast-check';
import { expect, onTestFinished, test, vi } from 'vitest';
import { Reassembler, MAX_CONNECTIONS, MAX_WAITING_BYTES } from '../../src/capture/connections';
import { filterFor } from '../../src/capture/filter';
import { FLAG, readPacket, type Packet } from '../../src/capture/packets';
import { fileHeader, RecordReader } from '../../src/capture/pcap';
import type { TrafficEvent } from '../../src/capture/traffic-event';
import { TrafficView } from '../../src/cli/traffic-view';

const SEEDED = { seed: 1, numRuns: 200 };
const bytes = (maxLength: number, minLength = 0) =>
  fc.uint8Array({ minLength, maxLength }).map((array) => Buffer.from(array));
const [client, server] = [
  { address: '10.0.0.2', port: 40000 },
  { address: '10.0.0.3', port: 80 },
];
const segment = (sequence: number, data: string | Buffer, rest: Partial<Packet> = {}): Packet => ({
  time: 0,
  protocol: 'tcp',
  from: client,
  to: server,
  flags: 0,
  acknowledged: 0,
  missing: 0,
  sequence: sequence >>> 0,
  data: Buffer.from(data),
  ...rest,
});
const hearAll = (packets: Packet[], connections = new Reassembler((address) => address)) =>
  packets.flatMap((packet) => connections.onPacket(packet));

function recordOf(body: Buffer) {
  const header = Buffer.alloc(16);
  header.writeUInt32LE(body.length, 8);
  return Buffer.concat([header, body]);
}

test('records come out whole, however the stream is cut, and a cut one is left out', () => {
  fc.assert(
    fc.property(
      fc.array(bytes(90)),
      fc.array(fc.integer({ min: 1, max: 70 }), { minLength: 1 }),
      (bodies, sizes) => {
        const records = bodies.map(recordOf);
        const stream = Buffer.concat([
          fileHeader(),
          ...records,
          recordOf(Buffer.alloc(9)).subarray(0, -1),
        ]);
        const [reader, read] = [new RecordReader(), [] as Buffer[]];
        for (let at = 0, turn = 0; at < stream.length; turn++)
          read.push(...reader.read(stream.subarray(at, (at += sizes[turn % sizes.length]!))));
        expect(read).toEqual(records);
      },
    ),
    SEEDED,
  );
  const huge = Buffer.concat([fileHeader(), Buffer.alloc(16, 0xff)]);
  expect(() => new RecordReader().read(huge)).toThrow(/other than a little-endian pcap/);
});

test('no packet, however damaged, breaks the parsing or gives more than it holds', () => {
  const kinds = fc.tuple(fc.constantFrom(0x0800, 0x86dd), fc.constantFrom(6, 17, 44));
  let parsed = 0;
  fc.assert(
    fc.property(
      fc.array(
        fc.tuple(
          kinds,
          bytes(120, 10).chain((few) => fc.constantFrom(few, Buffer.concat([few, few, few, few]))),
        ),
      ),
      (all) => {
        const packets = all.flatMap(([[etherType, type], ip]) => {
          const link = Buffer.alloc(16);
          link.writeUInt16BE(etherType, 14);
          ip.fill(0, 6, 8)[etherType === 0x0800 ? 9 : 6] = type;
          return readPacket(recordOf(Buffer.concat([link, ip]))) ?? [];
        });
        parsed += packets.length;
        const told = hearAll(packets).reduce((sum, { data }) => sum + (data?.length ?? 0), 0);
        expect(told).toBeLessThanOrEqual(all.reduce((sum, [, ip]) => sum + ip.length, 0));
      },
    ),
    SEEDED,
  );
  expect(parsed).toBeGreaterThan(50);
});

test('a stream is told in order and once, whatever is reordered, repeated or wrapped around', () => {
  const cases = fc.array(bytes(40, 1), { minLength: 1 }).chain((pieces) => {
    const indexes = pieces.map((_, index) => index);
    const twice = [...indexes, ...indexes];
    return fc.tuple(
      fc.constant(pieces),
      fc.shuffledSubarray(twice, { minLength: twice.length }),
      fc.constantFrom(7, 2 ** 31 - 20, 2 ** 32 - 20),
    );
  });
  fc.assert(
    fc.property(cases, ([pieces, order, first]) => {
      const whole = Buffer.concat(pieces);
      const offset = (index: number) => Buffer.concat(pieces.slice(0, index)).length;
      // Every other one reaches into the next, as a retransmission may.
      const sent = order.map((index, turn) =>
        segment(
          first + 1 + offset(index),
          whole.subarray(offset(index), offset(index + 1 + (turn % 2))),
        ),
      );
      const said = hearAll([
        segment(first, '', { flags: FLAG.syn }),
        segment(first + 1 + whole.length, '', { flags: FLAG.fin }),
        ...sent,
      ]);
      expect(Buffer.concat(said.flatMap(({ data }) => data ?? []))).toEqual(whole);
      expect([said[0]!.event, said.at(-1)!.event]).toEqual(['opens', 'closes']);
    }),
    SEEDED,
  );
});

test('what the receiver got and the capture missed is told as a gap', () => {
  const acknowledge = segment(1, '', {
    from: server,
    to: client,
    flags: FLAG.ack,
    acknowledged: 112,
  });
  const said = hearAll([
    segment(100, 'one'),
    segment(109, 'two'),
    acknowledge,
    segment(112, 'three'),
  ]);
  expect(said.map(({ data, event }) => event ?? String(data))).toEqual([
    'one',
    '6 bytes not captured',
    'two',
    'three',
  ]);
});

test('memory is bounded under a crowd of connections that each miss a segment', () => {
  const connections = new Reassembler((address) => address);
  const block = Buffer.alloc(4000);
  for (let port = 1; port <= MAX_CONNECTIONS + 500; port++) {
    const from = { ...client, port };
    hearAll([segment(0, 'a', { from }), segment(10, block, { from })], connections);
  }
  expect(connections.size).toBe(MAX_CONNECTIONS);
  expect(connections.heldBytes).toBeGreaterThan(0);
  expect(connections.heldBytes).toBeLessThanOrEqual(MAX_WAITING_BYTES);
});

test.for(['before', 'after'])('segments beyond a FIN that comes %s them are dropped', (when) => {
  const connections = new Reassembler((address) => address);
  const fin = segment(20, '', { flags: FLAG.fin });
  const beyond = Array.from({ length: 600 }, (_, index) => segment(100 + 2 * index, 'x'));
  const later = when === 'before' ? [fin, ...beyond] : [...beyond.slice(0, 256), fin, ...beyond];
  const said = [...hearAll([segment(0, 'a'), ...later], connections), ...connections.finish(0)];
  expect(said.flatMap(({ data }) => data ?? []).join()).toBe('a');
  expect(connections.heldBytes).toBe(0);
});

test('whatever the segments are, none is held once the capture has ended', () => {
  const flags = fc.constantFrom(0, 0, 0, FLAG.fin, FLAG.syn, FLAG.reset);
  const segments = fc.array(fc.tuple(fc.nat(900), bytes(3), flags), {
    maxLength: 600,
    size: 'max',
  });
  fc.assert(
    fc.property(segments, (all) => {
      const connections = new Reassembler((address) => address);
      hearAll(
        all.map(([at, data, own]) => segment(at, data, { flags: own })),
        connections,
      );
      connections.finish(0);
      expect([connections.size, connections.heldBytes]).toEqual([0, 0]);
    }),
    { ...SEEDED, numRuns: 50 },
  );
});

test('what waits behind a gap is shown when the capture ends', () => {
  const connections = new Reassembler((address) => address);
  hearAll([segment(100, 'one'), segment(109, 'two')], connections);
  const said = connections.finish(0).map(({ data, event }) => event ?? String(data));
  expect(said).toEqual(['6 bytes not captured', 'two']);
});

test('the full view takes no more while its reader is stalled', async () => {
  vi.useFakeTimers();
  onTestFinished(() => void vi.useRealTimers());
  const view = new TrafficView(() => new Promise<void>(() => undefined), true);
  const piece = { time: 0, connection: '1', from: 'a', to: 'b', data: Buffer.from('x') };
  await view.show([piece]);
  await vi.runAllTimersAsync();
  const taken = vi.fn();
  void view.show([piece]).then(taken);
  await vi.runAllTimersAsync();
  expect(taken).not.toHaveBeenCalled();
});

async function shown(
  pieces: (string | Buffer)[],
  rest: Partial<TrafficEvent> = {},
  isFull = false,
) {
  let text = '';
  const view = new TrafficView((more) => void (text += more), isFull);
  await view.show(
    pieces.map((data) => ({
      time: 0,
      connection: '1',
      from: 'a',
      to: 'b',
      data: Buffer.from(data),
      ...rest,
    })),
  );
  await view.flush();
  return text;
}

test('the view shows text as text and the rest as hex, and shortens what is long', async () => {
  const accent = Buffer.from('é\r\n\r\n');
  expect(await shown(['GET /caf', accent.subarray(0, 1), accent.subarray(1), '\x00\x1b[m'])).toBe(
    `1970-01-01T00:00:00.000Z #1 a > b: 18 bytes\n    GET /café\n    \n    ${'00 1b 5b 6d'.padEnd(48)} ..[m\n`,
  );
  expect(await shown(['x'.repeat(5000)])).toMatch(/ {4}x{2048}\n {4}\.\.\. and 2952 bytes more\n$/);
  expect(await shown(['x'.repeat(5000)], {}, true)).toMatch(/ {4}x{5000}\n$/);
});

test('no control character gets through the view', async () => {
  const texts = fc.string({ unit: fc.constantFrom(...'a\n\r\t\x1b\x07\x7f\x9b\u202e') });
  await fc.assert(
    fc.asyncProperty(fc.array(fc.oneof(texts, bytes(30))), texts, async (pieces, from) => {
      expect(await shown(pieces, { from })).not.toMatch(/(?![\n\t])[\p{Cc}\p{Bidi_Control}]/u);
    }),
    SEEDED,
  );
});

test('PORTS become a filter of numbers only', () => {
  expect(filterFor(['80,53/udp', '90-99'], true)).toBe(
    '(portrange 80-80) or (udp portrange 53-53) or (portrange 90-99) or (dst host 127.0.0.1 and not src net 127.0.0.0/8)',
  );
  expect(() => filterFor(['8080:80'], true)).toThrow(/is a mapping/);
  expect(() => filterFor(['80 or host x'], true)).toThrow(/not a port/);
});
