import { expect, test } from 'vitest';
import { describeNeighbours } from '../../src/connect/names/known-hosts';
import { findNeighbours } from '../../src/kinds/neighbours/find';
import { hostOf, type Session } from '../../src/model/session';
import type { Snapshot } from '../../src/model/snapshot';
import { declare, type Neighbourhood } from '../../src/model/spec';
import { newSidecarsOf } from '../../src/reconcile/plan/operations';
import { decide } from '../../src/reconcile/plan/plan';
import { afterwards, declared, PLATFORMS, running, snapshotOf } from '../support/snapshot';

const member = (project: string, name: string, rest = {}) =>
  running(`${project}-${name}-1`, 'shop', '0.0.0.0', {
    labels: {
      'com.docker.compose.project': project,
      'com.docker.compose.service': name,
      'com.docker.compose.oneoff': 'False',
    },
    dnsNames: { shop: [`${project}-${name}-1`, name] },
    ...rest,
  });
const scope = {
  project: 'a',
  service: 'api',
  networks: ['shop'],
  links: {},
  expected: [],
  own: [],
  reserved: [],
};
const [api, db] = [member('a', 'api'), member('a', 'db')];

function planned(snapshot: Snapshot, more: Partial<Neighbourhood> = {}, set = 'a@1') {
  const spec = { kind: 'forward', ports: 'auto' as const, neighbours: { ...scope, ...more } };
  const declaration = declare({ source: 'connect', set, name: 'neighbours' }, spec);
  return decide([{ action: 'check', declaration, current: snapshot.sessions[0] }], snapshot);
}
const routesOf = (...args: Parameters<typeof planned>) =>
  planned(...args)[0]!.session!.routes.filter(({ protocol }) => protocol === 'tcp');

test('a neighbour has its own address and port, but in a VM a free port of 127.0.0.1', () => {
  const [native, rootless, vm] = [PLATFORMS.native, PLATFORMS.rootless, PLATFORMS.vm].map(
    (platform) => routesOf(snapshotOf([api, db], platform)),
  );
  const own = {
    address: expect.stringMatching(/^127\.[1-9]/),
    listen: 80,
    neighbour: 'service/a/db',
  };
  expect(native).toMatchObject([{ ...own, near: 'host' }]);
  expect(rootless).toMatchObject([{ ...own, near: 'bridge', address: native![0]!.address }]);
  expect(vm).toMatchObject([{ address: '127.0.0.1', near: 'bridge', to: 80 }]);
  expect(vm![0]!.listen).toBeGreaterThanOrEqual(20000);
  expect(routesOf(snapshotOf([api, db]), {}, 'b@1')[0]!.address).not.toBe(native![0]!.address);
});

test("a name that two have is the project's own, and each is called by a name that is its alone", () => {
  const snapshot = snapshotOf([member('0', 'db'), api, db]);
  expect(findNeighbours(snapshot, scope).map(({ names }) => names)).toEqual([
    ['a-db-1', 'db'],
    ['0-db-1'],
  ]);
  expect(routesOf(snapshot).map(({ via }) => hostOf(via))).toEqual(['a-db-1.', '0-db-1.']);
});

test('a port that Compose will publish on every address stays free', () => {
  const published = [{ protocol: 'tcp', address: '0.0.0.0', port: 80, containerPort: 81 }];
  const stopped = member('a', 'web', { state: 'exited', published });
  for (const routes of [
    routesOf(snapshotOf([db, stopped])),
    routesOf(snapshotOf([db]), { reserved: [80] }),
  ])
    expect(routes[0]!.listen).toBeGreaterThanOrEqual(20000);
});

test('a later neighbour gets sidecars of its own, and one that is down keeps its routes', () => {
  const sessions = afterwards(planned(snapshotOf([api, db])));
  const later = (all: (typeof api)[]) => planned(snapshotOf(all, PLATFORMS.native, sessions))[0]!;
  const change = later([api, db, member('a', 'cache')]).change!;
  expect([newSidecarsOf(change).map(({ role }) => role), change.cleanUp]).toEqual([
    ['front-host-2', 'back-2'],
    [],
  ]);
  expect([later([api, db]).action, later([api]).action]).toEqual(['keep', 'keep']);
});

test("ports past a neighbour's 200th are named in a note, and one that a variable names is carried", () => {
  const listeners = Array.from({ length: 203 }, (_, index) => ({
    protocol: 'tcp' as const,
    address: '0.0.0.0',
    port: 1001 + index,
    inode: '',
  }));
  const many = { ...db, sockets: { ...db.sockets, listeners } };
  const expected = [{ host: 'db', port: 1203, isService: true }];
  const [step] = planned(snapshotOf([api, many]), { expected });
  expect(step!.session!.routes.map(({ to }) => to)).toContain(1203);
  expect(step!.notes).toEqual([
    expect.stringMatching(/^db has ports that cannot .*: 1200, 1201, 1202\./),
  ]);
  expect(planned(snapshotOf([api, db]))[0]!.notes).toEqual([]);
});

function throughTunnel(snapshot: Snapshot, origin = {}) {
  const spec = { kind: 'forward', ports: 'auto' as const, route: 'tunnel', neighbours: scope };
  const declaration = {
    ...declare({ source: 'connect', set: 'a@1', name: 'neighbours' }, spec),
    origin,
  };
  const { session, change } = decide([{ action: 'start', declaration }], snapshot)[0]!;
  return {
    routes: session!.routes.filter(({ protocol }) => protocol === 'tcp'),
    sidecars: newSidecarsOf(change!),
  };
}

test('through the tunnel, a Mac gives a real port to the first neighbour that has it, and publishes none', () => {
  const mac = { ...PLATFORMS.vm, hasOneLoopback: true };
  const { routes, sidecars } = throughTunnel(snapshotOf([api, db, member('a', 'mq')], mac));
  expect(routes.map(({ address, listen, near }) => [address, listen === 80, near])).toEqual([
    ['127.0.0.1', true, 'local'],
    ['127.0.0.1', false, 'local'],
  ]);
  expect(sidecars.map(({ role, definition }) => [role, definition.published])).toEqual([
    ['back-1', undefined],
  ]);
});

test("a port that a remote engine publishes is still free on the user's machine", () => {
  const published = [{ protocol: 'tcp', address: '0.0.0.0', port: 80, containerPort: 80 }];
  const snapshot = snapshotOf([api, member('a', 'db', { published })]);
  expect(throughTunnel(snapshot, { remoteMachine: 'laptop' }).routes[0]!.listen).toBe(80);
  expect(throughTunnel(snapshot).routes[0]!.listen).not.toBe(80);
});

test('on a Mac, a port that is exposed goes back to one connection, and only that one names it', () => {
  const mac = { ...PLATFORMS.vm, hasOneLoopback: true };
  const connect = (set: string, sessions: Session[]) => {
    const spec = { kind: 'forward', ports: 'auto' as const, route: 'tunnel', neighbours: scope };
    const declaration = declare({ source: 'connect', set, name: 'neighbours' }, spec);
    const snapshot = snapshotOf([api, db], mac, sessions);
    const [session] = afterwards(decide([{ action: 'start', declaration }], snapshot));
    const now = { ...snapshot, sessions: [...sessions, session!] };
    const [host] = describeNeighbours(findNeighbours(now, scope), session!.routes, now, ['shop']);
    return {
      session: session!,
      named: host!.ports.find(({ protocol }) => protocol === 'tcp')!.listen,
    };
  };
  const tcpOf = ({ routes }: Session) => routes.find(({ protocol }) => protocol === 'tcp')!;
  const declaration = declared('db', { kind: 'expose', target: 'service/a/db', ports: '80:80' });
  const exposed = afterwards(
    decide([{ action: 'start', declaration }], snapshotOf([api, db], mac)),
  );

  const first = connect('a@1', exposed);
  expect([first.named, tcpOf(first.session).hasYielded]).toEqual([80, true]);
  const second = connect('a@2', [...exposed, first.session]);
  expect([second.named, tcpOf(second.session).hasYielded]).toEqual([
    tcpOf(second.session).listen,
    undefined,
  ]);
  // The exposed port has closed, and the first connection is yet to take it back.
  expect(connect('b@1', [first.session]).named).not.toBe(80);
  expect(connect('b@1', [second.session]).named).toBe(80);
});
