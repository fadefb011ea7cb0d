import { expect, test } from 'vitest';
import { fault } from '../../src/kinds/fault';
import type { Session } from '../../src/model/session';
import type { Snapshot } from '../../src/model/snapshot';
import { healthOf } from '../../src/reconcile/plan/health';
import { decide } from '../../src/reconcile/plan/plan';
import { compare, withoutExpired } from '../../src/reconcile/plan/steps';
import { portLines, toSessionInfo } from '../../src/reconcile/report/info';
import { answerOf } from '../../src/relays/fault/answer';
import { checkSpec } from '../../src/spec/check';
import type { EndedCall } from '../../src/trace/call';
import { FaultLog } from '../../src/trace/faults';
import { afterwards, declared, running, snapshotOf } from '../support/snapshot';

const FAULT = { kind: 'fault', target: 'web' };

test.for([
  [{ delay: '0.3s' }, { delay: '300ms' }],
  [
    { delay: 90_000, jitter: '60 S' },
    { delay: '90s', jitter: '1m' },
  ],
  [{ bandwidth: '125kB/s' }, { bandwidth: '1mbit' }],
  [{ bandwidth: '1.5 Mbit/s' }, { bandwidth: '1500kbit' }],
  [{ loss: '.5 %' }, { loss: '0.5%' }],
  [
    { status: 503, percent: 30 },
    { status: '503', percent: '30%' },
  ],
  [{ down: true, from: 'b, a, b' }, { from: ['a', 'b'] }],
  [{ offline: true }, { ports: [] }],
])('%j has the normal form %j', ([input, normal]) => {
  expect(checkSpec({ ...FAULT, ...input }).spec).toMatchObject(normal!);
});

test.for([
  [{}, /needs one of delay, bandwidth/],
  [{ path: '/a' }, /needs one of delay, bandwidth/],
  [{ delay: '300' }, /with its unit/],
  [{ delay: 'long', jitter: '1s' }, /"long" is not a time/],
  [{ status: 200, body: { a: 1 } }, /JSON in quotes/],
  [{ delay: '-1s' }, /with its unit/],
  [{ delay: '6m' }, /out of range.*from 0ms to 5m/s],
  [{ jitter: '1s' }, /varies a delay/],
  [{ delay: '1s', jitter: '2s' }, /at most as long as the delay/],
  [{ bandwidth: '1mbps' }, /is not a rate/],
  [{ bandwidth: '1mb/s' }, /is not a rate/],
  [{ bandwidth: '1kbit' }, /from 8kbit to 1gbit/],
  [{ loss: '0.05' }, /as in 5%/],
  [{ loss: '101%' }, /from 0% to 100%/],
  [{ down: true, hang: true }, /cannot go with hang/],
  [{ down: true, path: '/a' }, /works on packets/],
  [{ loss: '1%', status: 500 }, /Start a second fault/],
  [{ status: 99 }, /from 200 to 599/],
  [{ body: 'a' }, /needs a status/],
  [{ status: 204, body: 'a' }, /has none/],
  [{ status: 200, body: 'é'.repeat(17_000) }, /at most 32768 bytes/],
  [{ status: 500, first: 1, percent: 5 }, /cannot go with percent/],
  [{ status: 500, first: 1.5 }, /count of requests/],
  [{ status: 500, ports: '53/udp' }, /must be TCP/],
  [{ status: 500, path: '/orders/*' }, /is no pattern/],
  [{ down: true, ports: '80:81' }, /no mapping/],
  [{ down: true, for: '0s' }, /from 1s to 24h/],
  [{ down: true, from: [] }, /empty/],
  [{ offline: true, from: 'a' }, /takes no callers/],
  [{ offline: true, ports: 80 }, /takes no ports/],
  [{ down: true, to: 'host' }, /relays nothing/],
  [{ kind: 'expose', delay: '1s' }, /it is for a fault/],
] as const)('%j is refused', ([input, message]) => {
  const { problems } = checkSpec({ ...FAULT, ...input });
  expect(problems.map((each) => each.message)).toEqual([expect.stringMatching(message)]);
});

test('an answer has the gRPC status of its HTTP status, and the type of its body', () => {
  expect(answerOf('503')).toEqual({ reason: 'Service Unavailable', grpcStatus: 14 });
  expect(answerOf('418', '[null]')).toEqual({
    reason: '',
    grpcStatus: 2,
    contentType: 'application/json',
  });
  expect(answerOf('200', '{"a"').contentType).toBe('text/plain; charset=utf-8');
});

const web = running('web', 'shop');
const api = running('api', 'shop', null, { endpointIds: { shop: 'first' } });
const at = (now: number, sessions: Session[], all = [web, api]): Snapshot => ({
  ...snapshotOf(all, undefined, sessions),
  now,
});

function apply(input: object, snapshot: Snapshot = at(0, [])) {
  const wanted = [declared('it', { ...FAULT, ports: 80, ...input })];
  const plan = decide(compare(wanted, snapshot.sessions, snapshot), snapshot);
  expect(plan[0]!.error).toBeUndefined();
  const [session] = afterwards(plan);
  for (const { container } of session!.sidecars) container.networkMode = 'container:id-web';
  return session!;
}

test('a session says what its fault does', () => {
  const session = apply({ delay: '1s', jitter: '5ms', path: '/a', percent: 5, from: 'api' });
  expect(portLines(toSessionInfo(session))).toEqual([
    'web:80 (delay 1s ± 5ms, 5% of requests for /a, from api)',
  ]);
});

function planned(input: object, snapshot: Snapshot = at(0, []), name = 'it') {
  const declaration = declared(name, { ...FAULT, ...input });
  const current = snapshot.sessions.find((each) => each.name === name);
  return decide([{ action: 'check', declaration, current }], snapshot)[0]!;
}

test('a fault of requests leaves out the ports of other protocols, and says so if one is named', () => {
  const serving = (...ports: number[]) => {
    const listeners = ports.map((port) => ({ ...web.sockets.listeners[0]!, port }));
    return at(0, [], [{ ...web, sockets: { ...web.sockets, listeners } }]);
  };
  expect(planned({ status: 500 }, serving(5672, 15672)).session!.routes).toMatchObject([
    { listen: 15672 },
  ]);
  expect(planned({ status: 500 }, serving(6379)).waitsFor).toMatch(
    /only plain HTTP.*usually Redis/,
  );
  expect(planned({ status: 500, ports: 6379 }, serving(6379)).notes).toEqual([
    'This fault hits only plain HTTP requests, and 6379 is usually Redis.',
  ]);
});

test('a fault says when it does less or more than it seems to', () => {
  const timed = { ports: '80/tcp+udp', down: true, for: '9s' };
  const running = at(1000, [apply(timed)]);
  expect(planned(timed, running).notes).toEqual([
    expect.stringMatching(/runs already, and keeps its end/),
  ]);
  expect(planned(timed, running, 'second').notes).toEqual(['This fault adds to s/it.']);
  expect(planned({ ...timed, from: 'web' }).notes).toEqual([
    expect.stringMatching(/to itself are spared/),
  ]);
});

test('a mistyped caller is the reason that a fault waits, and does not replace one that runs', () => {
  const typo = { ports: 80, down: true, from: 'apii' };
  const [waiting] = afterwards([planned(typo)]);
  expect(healthOf(waiting!, at(0, [waiting!])).reason).toMatch(/named "apii".*Did you mean "api"/s);
  expect(planned(typo, at(0, [apply({ down: true, from: 'api' })])).error).toBeDefined();
});

test('a caller that has joined its network anew breaks the fault, even with the same address', () => {
  const session = apply({ down: true, from: 'api' });
  expect(session.callers!.endpoints).toMatchObject([{ addresses: ['10.0.0.3'] }]);
  expect(fault.whyBroken!(session, at(0, [session]))).toBeUndefined();
  const again = running('api', 'shop', null, { endpointIds: { shop: 'second' } });
  expect(fault.whyBroken!(session, at(0, [session], [web, again]))).toMatch(/a caller has come/);

  const heir = running('heir', 'shop');
  const repaired = apply({ down: true, from: 'api' }, at(0, [session], [web, heir]));
  expect(repaired.callers).toEqual({ references: session.callers!.references, endpoints: [] });
});

test("a repair keeps a fault's end, and only a user starts it again after that", () => {
  const timed = { down: true, for: '10s', from: 'api' };
  const session = apply(timed);
  expect(apply(timed, at(5000, [session], [web])).endsAt).toBe(session.endsAt);

  const late = at(20_000, [session]);
  expect(healthOf(session, late)).toMatchObject({ state: 'stopped', reason: 'its time is over' });
  const steps = compare([declared('it', { ...FAULT, ports: 80, ...timed })], [session], late);
  expect([steps.length, withoutExpired(steps, late).length]).toEqual([1, 0]);
  expect(apply(timed, late).endsAt).toBe(session.endsAt! + 20_000);
});

test('a trace marks the calls of the callers to the ports of a fault, while that runs', () => {
  const log = new FaultLog();
  log.learn(at(1000, [apply({ delay: '1s', from: 'api' })]));
  log.learn(at(2000, []));
  const marks = (from: string, port: number, startTime: number) => {
    const [caller, server] = [from, 'web'].map((name) => ({ name, instance: `id-${name}` }));
    const way = { from: caller, to: server, port };
    const call = { way, request: {}, startTime, outcome: { time: startTime + 100 } };
    return log.hitting(call as EndedCall);
  };
  expect([marks('api', 80, 950), marks('api', 80, 1999)]).toEqual([['s/it'], ['s/it']]);
  for (const spared of [
    ['api', 80, 800],
    ['api', 80, 2001],
    ['api', 81, 1500],
    ['other', 80, 1500],
  ] as const)
    expect(marks(...(spared as unknown as [string, number, number]))).toBeUndefined();
});
