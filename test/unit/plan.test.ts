import fc from 'fast-check';
import { expect, test } from 'vitest';
import type { Sidecar } from '../../src/model/session';
import { declare, fingerprint, type Declaration } from '../../src/model/spec';
import { planSessions, planSidecars, type Observed } from '../../src/sessions/plan';
import type { Blueprint } from '../../src/sidecar/layout';
import { bareRecord } from '../../src/sidecar/wiring';

const seeded = { seed: 4, numRuns: 500 };

const declarations = fc
  .uniqueArray(
    fc.record({
      name: fc.constantFrom(...'abcdef'),
      ports: fc.subarray(['80', '81:80', '53/udp'], { minLength: 1 }),
    }),
    { selector: ({ name }) => name },
  )
  .map((items) =>
    items.map(({ name, ports }) =>
      declare({ source: 'file', set: 's', name }, { kind: 'expose', target: 'web', ports }),
    ),
  );

function running(declaration: Declaration, state: Observed['health']['state'] = 'ready'): Observed {
  return {
    session: { ...bareRecord(declaration), origin: {}, links: [], sidecars: [] },
    health: { state, reason: null },
    needsLook: false,
  };
}

test('one plan reaches the declared sessions, touches only what differs, and leaves a second plan empty', () => {
  const states = fc.infiniteStream(fc.constantFrom('ready', 'waiting', 'broken'));
  const converges = fc.property(declarations, declarations, states, (before, wanted, nextState) => {
    const observed = before.map((item) => running(item, nextState.next().value));
    const steps = planSessions(wanted, observed);
    const after = new Map(observed.map((item) => [item.session.name, item]));
    for (const step of steps) {
      if (step.action === 'remove') after.delete(step.observed.session.name);
      else if (step.action !== 'keep') after.set(step.declaration.name, running(step.declaration));
    }
    const summary = (items: Pick<Declaration, 'name' | 'spec'>[]) =>
      items.map(({ name, spec }) => `${name} ${spec.ports}`).sort();
    expect(summary([...after.values()].map(({ session }) => session))).toEqual(summary(wanted));
    expect(
      planSessions(wanted, [...after.values()]).filter(({ action }) => action !== 'keep'),
    ).toEqual([]);
    for (const item of observed) {
      const isRight =
        item.health.state !== 'broken' && summary(wanted).includes(summary([item.session])[0]!);
      expect(after.get(item.session.name) === item).toBe(isRight);
    }
    expect(steps.map(({ action }) => (action === 'remove' ? 'r' : 'x')).join('')).toMatch(/^r*x*$/);
  });
  fc.assert(converges, seeded);
});

test('one plan reaches the wanted sidecars from any mess, and a second is empty', () => {
  const part = fc
    .record({
      role: fc.constantFrom('front', 'back', 'in-a'),
      hash: fc.constantFrom('1', '2'),
      sound: fc.boolean(),
    })
    .map((item) => ({ ...item, links: [item.hash], container: {}, definition: { place: {} } }));
  const converges = fc.property(
    fc.uniqueArray(part, { selector: ({ role }) => role }),
    fc.array(part),
    (wanted, existing) => {
      const plan = (have: typeof existing) =>
        planSidecars(
          wanted as unknown as Blueprint[],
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
