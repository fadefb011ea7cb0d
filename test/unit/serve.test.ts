import fc from 'fast-check';
import { expect, test } from 'vitest';
import { defaultLabel, toLabel } from '../../src/kinds/serve/names';
import type { Snapshot } from '../../src/model/snapshot';
import { decide } from '../../src/reconcile/plan/plan';
import { toSessionInfo } from '../../src/reconcile/report/info';
import { checkSpec } from '../../src/spec/check';
import { readLabels } from '../../src/spec/labels';
import { afterwards, composeLabels, declared, running, snapshotOf } from '../support/snapshot';

test('any service and project give one DNS label, and long ones stay apart', () => {
  const word = fc.stringMatching(/^[a-zA-Z\d][\w.-]{0,70}$/, { size: 'large' });
  const property = fc.property(word, word, (service, project) => {
    expect(defaultLabel(`service/${project}/${service}`, undefined)).toMatch(
      /^[a-z\d]([a-z\d-]{0,61}[a-z\d])?$/,
    );
    const long = service.padEnd(64, 'x');
    expect(toLabel(`${long}a`)).not.toBe(toLabel(`${long}b`));
  });
  fc.assert(property, { seed: 34, numRuns: 300 });
  expect(defaultLabel('service/my_shop/Back.Office', undefined)).toBe('back-office-my-shop');
});

test.for([
  [{ as: 'a.b' }, /not one DNS label.*as in a-b/s],
  [{ as: 'a'.repeat(64) }, /up to 63/],
  [{ port: 70_000 }, /from 1 to 65535/],
  [{ ports: '80,81' }, /takes one TCP port/],
  [{ ports: '8080:80' }, /takes one TCP port/],
  [{ ports: '53/udp' }, /takes one TCP port/],
  [{ ports: 'api' }, /"api" is not a port.*--port/s],
  [{ tls: true }, /has a relay of its own/],
  [{ kind: 'expose', port: 80 }, /Did you mean "ports"/],
] as const)('%j is refused', ([input, message]) => {
  const { problems } = checkSpec({ kind: 'serve', target: 'web', ...input });
  expect(problems.map((each) => each.message)).toEqual([expect.stringMatching(message)]);
});

test('a name may be written as its URL', () => {
  expect(checkSpec({ kind: 'serve', target: 'web', as: 'http://Shop.localhost/' }).spec!.as).toBe(
    'shop',
  );
});

function listening(name: string, ...ports: number[]) {
  const { container, sockets } = running(name, 'shop', '0.0.0.0', {
    labels: composeLabels('shop', name),
  });
  const listeners = ports.map((port) => ({ ...sockets.listeners[0]!, port }));
  return { container, sockets: { ...sockets, listeners } };
}

function planFor(snapshot: Snapshot, ...inputs: object[]) {
  const steps = inputs.map((input, index) => ({
    action: 'start' as const,
    declaration: declared(`${snapshot.sessions.length + index}`, {
      kind: 'serve',
      target: 'service/web',
      ...input,
    }),
  }));
  return decide(steps, snapshot);
}

test.for([
  [[5432, 9229, 1234, 8080], 8080],
  [[7001, 7000], 7000],
  [[443, 80], 80],
] as const)('of the ports %j it takes %i', ([ports, taken]) => {
  expect(planFor(snapshotOf([listening('web', ...ports)]), {})[0]!.session!.routes).toMatchObject([
    { to: taken },
  ]);
});

test('it never takes a debugger by itself', () => {
  expect(planFor(snapshotOf([listening('web', 9229)]), {})[0]!.waitsFor).toMatch(
    /usually a debugger/,
  );
});

test('sessions share the port that the first has, and never a name', () => {
  const all = [listening('web', 80), listening('api', 80)];
  const blocked = snapshotOf(all);
  blocked.busyPorts.set(80, { name: 'another program' });
  const later = snapshotOf(all, undefined, afterwards(planFor(blocked, {})));
  const api = { target: 'service/api' };
  const plan = planFor(later, api, { https: true }, { ...api, as: 'web-shop' });
  expect(
    plan.map(({ session, error }) => (session ? toSessionInfo(session).url : String(error))),
  ).toEqual([
    'http://api-shop.localhost:18080',
    'https://web-shop.localhost',
    expect.stringContaining('the name web-shop.localhost is taken'),
  ]);
});

test('a label may serve its container, but not with the authority', () => {
  const read = (labels: object) =>
    readLabels({ ...listening('web').container, labels: { ...labels } }, {});
  expect(read({ 'portside.serve': '3000' }).declarations).toMatchObject([
    { spec: { ports: [':3000'] } },
  ]);
  expect(read({ 'portside.serve': 'auto' }).declarations[0]!.spec.ports).toBeUndefined();
  const secure = { 'portside.sessions.a.kind': 'serve', 'portside.sessions.a.https': 'true' };
  expect(read(secure).problems).toEqual([
    expect.stringContaining('https is not allowed in a label'),
  ]);
});
