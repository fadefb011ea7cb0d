// The order of a change's operations, which applying follows as it is.
import { expect, test } from 'vitest';
import type { Session } from '../../src/model/session';
import { describeOperations } from '../../src/reconcile/plan/operations';
import { decide } from '../../src/reconcile/plan/plan';
import { compare } from '../../src/reconcile/plan/steps';
import { afterwards, declared, running, snapshotOf } from '../support/snapshot';

const web = running('web', 'shop');

function planFor(input: object, sessions: Session[] = []) {
  const snapshot = snapshotOf([web], undefined, sessions);
  return decide(
    compare([declared('it', { target: 'web', ...input })], sessions, snapshot),
    snapshot,
  );
}

const linesOf = (...args: Parameters<typeof planFor>) =>
  describeOperations(planFor(...args)[0]!.change!);
const withoutCauses = (lines: string[]) => lines.map((line) => line.split(':')[0]);

test("an alias's sidecars exist before its container stops, and no network is locked meanwhile", () => {
  expect(linesOf({ kind: 'alias', ports: '80:3000' })).toEqual([
    'create-volume: the sidecars need sockets or keys',
    'create front, back: the session is new',
    'stop-containers web: the alias takes their place',
    'lock-addresses: an address is kept for a stopped container',
    'start front, back: the session is new',
  ]);
});

test("a far end that joins the networks starts after the near end has the container's address", () => {
  const lines = linesOf({ kind: 'alias', ports: '80', to: 'cache.example.com', relay: 'haproxy' });
  expect(withoutCauses(lines).slice(-2)).toEqual(['start front', 'start back']);
});

test('a replacement creates the new sidecars first, and removes the old ones last', () => {
  const direct = { kind: 'expose', route: 'direct', relay: 'socat' };
  const before = afterwards(planFor({ ...direct, ports: '8080:80' }));
  expect(linesOf({ ...direct, ports: '8081:80' }, before)).toEqual([
    'create front: the session has other settings',
    'stop front: the new sidecars may need their ports',
    'start front: the session has other settings',
    'remove front: they are broken, or no longer what the session needs',
  ]);
});

test('a splitter starts before the sidecar that joins it', () => {
  const lines = linesOf({ kind: 'redirect', ports: '80:3000', path: '/v2' });
  expect(withoutCauses(lines).slice(-2)).toEqual(['start-splitters', 'start in-web, back']);
});

test('a session that waits for its target is created, and never started', () => {
  expect(linesOf({ kind: 'expose', target: 'later', ports: '8080:80' })).toEqual([
    expect.stringMatching(/^create waiting: .*later/),
  ]);
});
