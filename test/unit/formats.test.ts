import { createReadStream, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { expect, test } from 'vitest';
import type { Container } from '../../src/model/inventory';
import { declare, fingerprint, sessionId } from '../../src/model/spec';
import { checkSpec } from '../../src/spec/check';
import { readSidecar, sidecarLabels } from '../../src/state/sidecars';
import { readArchive } from '../../src/volumes/archive';
import { ROOT } from '../support/run';

// What released versions stored. These files never change; a new format gets a folder of its own.
const stored = (format: string, name: string) => join(ROOT, `test/fixtures/format-${format}`, name);
const storedSidecars = (format: string, name = 'sidecars.json'): Container[] =>
  JSON.parse(readFileSync(stored(format, name), 'utf8'));
const [sidecars, filterSidecars] = [storedSidecars('1'), storedSidecars('1+filter')];
const [ofWorker, ofServe, ofFault] = [
  storedSidecars('1+portless'),
  storedSidecars('1', 'serve.json'),
  storedSidecars('1', 'fault.json'),
];
const sessionsOf = (containers: Container[]) =>
  containers.map((container) => readSidecar(container)?.session);

test('a session in format 1 opens whole, and the same command still finds it', () => {
  const { spec } = checkSpec({ kind: 'alias', target: 'api', ports: ['80:3000'] });
  const again = declare({ source: 'cli', set: null, name: 'api-alias' }, spec!);
  expect(sidecars.map((container) => readSidecar(container)?.role).sort()).toEqual([
    'back',
    'front',
  ]);
  for (const container of sidecars) {
    const { session, routes } = readSidecar(container)!;
    expect(session).toMatchObject({
      id: sessionId(again),
      target: 'container/api',
      stopped: ['api'],
      takenPorts: [{ port: 8080, containerPort: 80 }],
    });
    expect(routes).toMatchObject([
      { protocol: 'tcp', listen: 80, to: 3000, near: 'network', far: 'host' },
    ]);
    expect(fingerprint(session)).toBe(fingerprint(again));
  }
});

test('a session with a filter opens whole, and keeps its place among the filters', () => {
  const filter = { header: ['x-dev: one'], path: ['/v2'] };
  const { spec } = checkSpec({
    kind: 'redirect',
    target: 'container/api',
    ports: '80:3000',
    ...filter,
  });
  const again = declare({ source: 'cli', set: null, name: 'api-filter' }, spec!);
  expect(filterSidecars).toHaveLength(2);
  for (const container of filterSidecars) {
    const { session, routes } = readSidecar(container)!;
    expect(session).toMatchObject({ id: sessionId(again), target: 'container/api', spec: filter });
    expect(routes).toMatchObject([{ listen: 80, to: 3000, near: 'inside', rank: 1 }]);
    expect(fingerprint(session)).toBe(fingerprint(again));
  }
});

test("a stopped worker's connection opens whole, with what it must give back", () => {
  const neighbours = {
    set: 'shop@1',
    spec: { neighbours: { project: 'shop', service: 'worker' } },
  };
  expect(sessionsOf(ofWorker)).toMatchObject([
    neighbours,
    neighbours,
    {
      target: 'service/shop/worker',
      spec: { kind: 'alias', ports: [], keepsStopped: true },
      stopped: ['shop-worker-1'],
      addresses: [{ container: 'shop-worker-1', address: '172.18.0.2' }],
    },
  ]);
});

test('a served name opens whole', () => {
  expect(sessionsOf(ofServe)).toMatchObject([
    { spec: { kind: 'serve' }, destination: 'service/shop/web', hostName: 'web-shop.localhost' },
  ]);
});

test('a fault opens whole, with its callers', () => {
  expect(sessionsOf(ofFault)).toMatchObject([
    {
      target: 'service/shop/web',
      spec: { kind: 'fault', delay: '300ms', from: ['service/shop/worker'] },
      callers: { endpoints: [{ addresses: ['172.18.0.2'] }] },
    },
  ]);
});

test('what is read is written again as the same labels', () => {
  for (const container of [sidecars, filterSidecars, ofWorker, ofServe, ofFault].flat()) {
    const written = sidecarLabels(container.name, readSidecar(container)!);
    for (const [key, value] of Object.entries(container.labels)) {
      if (/session|links/.test(key)) expect(JSON.parse(written[key]!)).toEqual(JSON.parse(value));
      else if (!key.endsWith('.network')) expect(written[key], key).toBe(value);
    }
  }
});

test('a sidecar in a later format is not read as this one', () => {
  const [{ name, labels }] = sidecars as [Container];
  expect(
    readSidecar({
      name,
      labels: { ...labels, 'portside.managed.format': '2' },
    } as unknown as Container),
  ).toBeUndefined();
});

test('a backup in format 1 opens whole', async () => {
  const { volumes, entries } = await readArchive(createReadStream(stored('1', 'backup.tar.gz')));
  const files = [];
  for await (const { header, body } of entries) files.push([header.name, await text(body)]);
  expect(volumes).toEqual([{ name: 'data', path: '/data' }]);
  expect(files).toEqual([
    ['', ''],
    ['sub', ''],
    ['sub/file', 'kept\n'],
  ]);
});
