import fc from 'fast-check';
import { expect, test } from 'vitest';
import type { NewSidecar, Session, Sidecar } from '../../src/model/session';
import { declare, fingerprint, type Declaration } from '../../src/model/spec';
import { planSidecars } from '../../src/reconcile/plan/difference';
import { decide } from '../../src/reconcile/plan/plan';
import { compare } from '../../src/reconcile/plan/steps';
import { afterwards, declared, removedBy, running, snapshotOf } from '../support/snapshot';

const seeded = { seed: 4, numRuns: 500 };

const web = running('web', 'shop');
const expose = (name: string, ports: string | string[]) =>
  declared(name, { kind: 'expose', target: 'web', ports });

function planFor(wanted: Declaration[], sessions: Session[] = []) {
  const snapshot = snapshotOf([web], undefined, sessions);
  return decide(compare(wanted, sessions, snapshot), snapshot);
}

const summary = (items: Declaration[]) =>
  items.map(({ name, spec }) => `${name} ${spec.ports}`).sort();

test('one plan reaches the declared sessions, frees each port before it is needed, and leaves a second plan empty', () => {
  const files = fc
    .tuple(fc.subarray([...'abcde']), fc.shuffledSubarray([1, 2, 3, 4, 5], { minLength: 5 }))
    .map(([names, ports]) => names.map((name, index) => expose(name, `${ports[index]}:80`)));
  let trades = 0;
  const converges = fc.property(files, files, (first, wanted) => {
    const before = afterwards(planFor(first));
    const plan = planFor(wanted, before);
    const after = afterwards(plan);
    expect(summary(after)).toEqual(summary(wanted));
    expect(planFor(wanted, after).map(({ action }) => action)).toEqual(wanted.map(() => 'keep'));
    for (const session of before)
      expect(after.includes(session)).toBe(summary(wanted).includes(summary([session])[0]!));
    for (const taker of plan.filter(({ change }) => change)) {
      const port = taker.session!.routes[0]!.listen;
      const giver = plan.find((step) => step !== taker && step.current?.routes[0]!.listen === port);
      if (giver) expect(giver.yieldsAt ?? (giver.wave ?? 0) + 1).toBeLessThanOrEqual(taker.wave!);
    }
    trades += plan.filter(({ yieldsAt }) => yieldsAt).length;
  });
  fc.assert(converges, seeded);
  expect(trades).toBeGreaterThan(10);
});

test('nobody lets go of a port for a trade that cannot be finished', () => {
  const before = afterwards(
    planFor([expose('a', '1:80'), expose('b', '2:80'), expose('c', '3:80')]),
  );
  for (const wanted of [
    [expose('a', '2:80'), expose('b', ['1:80', '3:80'])],
    [expose('a', ['2:80', '3:80']), expose('b', '1:80')],
  ]) {
    const plan = planFor([...wanted, expose('c', '3:80')], before);
    expect(afterwards(plan)).toEqual(before);
    expect(plan.filter(({ yieldsAt }) => yieldsAt)).toEqual([]);
  }
});

test("another release's sidecars stay while all are sound, and all go when one is not", () => {
  const wanted = expose('a', ['1:80', '2:81']);
  const [session] = afterwards(planFor([wanted]));
  const older = session!.sidecars.map((sidecar) => ({ ...sidecar, hash: 'of other scripts' }));
  const removed = (sidecars: Sidecar[]) => {
    const inside = sidecars.map((each) =>
      each.role === 'back'
        ? { ...each, container: { ...each.container, networkMode: 'container:id-web' } }
        : each,
    );
    const current = { ...session!, sidecars: inside };
    const snapshot = snapshotOf([web], undefined, [current]);
    for (const { container } of inside) snapshot.details.set(container.id, web.container);
    const { change } = decide([{ action: 'check', declaration: wanted, current }], snapshot)[0]!;
    return change ? removedBy(change).length : 0;
  };
  const withOneDead = ([first, ...rest]: Sidecar[]) => [
    { ...first!, container: { ...first!.container, state: 'exited' } },
    ...rest,
  ];
  expect([
    removed(older),
    removed(withOneDead(session!.sidecars)),
    removed(withOneDead(older)),
  ]).toEqual([0, 1, 3]);
});

test('one plan reaches the wanted sidecars from any mess, and a second is empty', () => {
  const part = fc
    .record({
      role: fc.constantFrom('front', 'back', 'in-a'),
      hash: fc.constantFrom('1', '2'),
      sound: fc.boolean(),
    })
    .map((item) => ({
      ...item,
      session: { spec: {} },
      routes: [item.hash],
      container: {},
      definition: { place: {} },
    }));
  const converges = fc.property(
    fc.uniqueArray(part, { selector: ({ role }) => role }),
    fc.array(part),
    (wanted, existing) => {
      const plan = (have: typeof existing) =>
        planSidecars(
          wanted as unknown as NewSidecar[],
          have as unknown as Sidecar[],
          (sidecar) => 'sound' in sidecar && sidecar.sound === true,
        );
      const { create, remove } = plan(existing);
      const after = [
        ...existing.filter((item) => !remove.includes(item as unknown as Sidecar)),
        ...create.map((item) => ({ ...item, sound: true })),
      ] as typeof existing;
      expect(after.map(({ role, hash, sound }) => role + hash + sound).sort()).toEqual(
        wanted.map(({ role, hash }) => role + hash + true).sort(),
      );
      expect(plan(after)).toEqual({ create: [], remove: [] });
    },
  );
  fc.assert(converges, seeded);
});

test('a fingerprint ignores spelling, and sees a changed key', () => {
  const of = (ports: string[], secrets = {}) =>
    fingerprint(
      declare({ source: 'cli', set: null, name: 'a' }, { kind: 'listen', ports }, secrets),
    );
  expect(of(['80', '81'])).toBe(of(['81:81/tcp', '80']));
  expect(of(['80'], { tls_key: 'a' })).not.toBe(of(['80'], { tls_key: 'b' }));
});
