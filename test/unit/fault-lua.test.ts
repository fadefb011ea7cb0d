// A fault's Lua: when packets go on, and how the splitter answers, between real sockets on loopback.
import fc from 'fast-check';
import { expect } from 'vitest';
import type { Session } from '../../src/model/session';
import { settingsOf } from '../../src/relays/fault/settings';
import { luaSidecar, testWith } from '../support/lua';
import { answer, get, post, rawCaller, rawServer } from '../support/raw-http';
import { declared } from '../support/snapshot';
import { freePort } from '../support/traffic';

const test = (name: string, body: () => Promise<void>) => testWith(['luajit'], name, body);

/** Adds packets as `[time, size, flow]`, and returns those that go on as `[number, time]`, in their order. */
async function schedule(values: string, packets: number[][]) {
  const printed = await luaSidecar().evaluate(`
    local schedule = require 'schedule'(${values}, 0)
    for number, packet in ipairs { ${packets.map((each) => `{ ${each} }`)} } do
      schedule:add(number - 1, packet[2], packet[3], packet[1])
    end
    while schedule:next_due() do
      local due = schedule:next_due()
      assert(not schedule:take(due - 1e-9))
      print(schedule:take(due), due)
    end`);
  return printed.split('\n').map((line) => line.split('\t').map(Number) as [number, number]);
}

test('each packet waits for its delay and no longer, and a flow keeps its order', async () => {
  const gaps = fc.array(fc.tuple(fc.nat(50), fc.nat(3)), {
    minLength: 1,
    maxLength: 200,
    size: 'max',
  });
  const property = fc.asyncProperty(gaps, async (given) => {
    let time = 0;
    const packets = given.map(([gap, flow]) => [(time += gap / 1000), 100, flow]);
    const sent = await schedule('{ delay = 0.3, jitter = 0.1 }', packets);
    expect(sent).toHaveLength(packets.length);
    expect(sent.map(([, due]) => due)).toEqual(sent.map(([, due]) => due).sort((a, b) => a - b));
    const lastOfFlow = new Map<number, number>();
    for (const [number, due] of sent) {
      const [arrived, , flow] = packets[number] as [number, number, number];
      expect(Math.abs(due - arrived - 0.3)).toBeLessThan(0.1001);
      expect(number).toBeGreaterThan(lastOfFlow.get(flow) ?? -1);
      lastOfFlow.set(flow, number);
    }
  });
  await fc.assert(property, { seed: 33, numRuns: 20 });
});

test('a slow link sends at its rate, and drops what its queue has no room for', async () => {
  const burst = Array.from({ length: 400 }, (_, number) => [0, 1024, number % 2]);
  const sent = await schedule('{ rate = 2 ^ 20 }', [...burst, [1, 1024, 0]]);
  const queued = Array.from({ length: 257 }, (_, number) => [number, (number + 1) / 1024]);
  expect(sent).toEqual([...queued, [400, 1 + 1 / 1024]]);
});

/** A splitter's port with one fault, before a container that the test drives. */
async function faulty(input: object) {
  const session = {
    ...declared('it', { kind: 'fault', target: 'api', ports: 80, ...input }),
    id: 'abcd1234',
    source: 'cli',
    set: null,
    origin: {},
    routes: [{ protocol: 'tcp', listen: 80, rank: 1 }],
  };
  const rules = `require 'fault_member'([==[${settingsOf(session as Session)}]==]).rules[80]`;
  const [container, port] = [await rawServer(), await freePort()];
  await luaSidecar().start(
    '../../test/fixtures/split-port.lua',
    `${port}`,
    `${container.port}`,
    rules,
  );
  return { container, caller: rawCaller(port) };
}

const unavailable = (last = 'content-length: 0\r\n') =>
  `HTTP/1.1 503 Service Unavailable\r\nportside-fault: it\r\n${last}\r\n`;

test("a fault's answer waits for the answers before it, and its request's body goes nowhere", async () => {
  const { container, caller } = await faulty({ status: 503, header: 'x: 1' });
  caller.send(get('', '/first') + post('X: 1\r\n') + get('', '/last'));
  const first = await container.next();
  await first.gets(get('', '/first'));
  await caller.gets('');
  first.send(answer('first'));
  const last = await container.next();
  await last.gets(get('', '/last'));
  last.send(answer('last'));
  await caller.gets(answer('first') + unavailable() + answer('last'));
});

test('a caller that waits for leave to send its body gets the answer and a close', async () => {
  const { caller } = await faulty({ status: 503 });
  caller.send('POST / HTTP/1.1\r\nExpect: 100-continue\r\nContent-Length: 4\r\n\r\n');
  await caller.gets(unavailable('connection: close\r\ncontent-length: 0\r\n'));
  await caller.ends('closed');
});

test('a body stays text, whatever it has', async () => {
  const body = '%s %table% ]==] $(x) "\r\n\r\nHTTP/1.1 200 OK\0';
  const { caller } = await faulty({ status: 503, body });
  caller.send(get());
  const headers = `content-type: text/plain; charset=utf-8\r\nportside-fault: it\r\ncontent-length: ${body.length}`;
  await caller.gets(`HTTP/1.1 503 Service Unavailable\r\n${headers}\r\n\r\n${body}`);
});
