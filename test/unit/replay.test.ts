import { join } from 'node:path';
import { expect, test } from 'vitest';
import { readHar, type HarEntry } from '../../src/replay/har-file';
import { Services } from '../../src/replay/services';
import { toSteps, type Choice } from '../../src/replay/steps';
import { folderWith } from '../support/run';
import { composeLabels, running, snapshotOf } from '../support/snapshot';

const api = running('shop-api-1', 'shop', null, {
  labels: composeLabels('shop', 'api'),
  published: [{ protocol: 'tcp', address: '0.0.0.0', port: 8080, containerPort: 3000 }],
  declaredPorts: [{ protocol: 'tcp', port: 3000 }],
});
const down = running('shop-db-1', null, null, {
  labels: composeLabels('shop', 'db'),
  state: 'exited',
});
const foreign = running('billing', 'shop', null, { labels: composeLabels('other', 'billing') });
const services = new Services(snapshotOf([api, down, foreign]), 'shop');

function entry(url: string, request: object = {}, rest: object = {}): HarEntry {
  return { request: { method: 'GET', url, headers: [], ...request }, ...rest };
}
const header = (name: string, value: string) => ({ headers: [{ name, value }] });
const fates = (entries: HarEntry[], choice: Choice = {}) =>
  toSteps(entries, services, choice).steps.map(
    ({ result }) => result.skipped ?? result.to + result.path,
  );

test.for([
  [entry('http://api:3000/a'), 'api:3000/a'],
  [entry('http://SHOP-API-1:81/a'), 'api:81/a'],
  [entry('http://localhost:8080/a'), 'api:3000/a'],
  [entry('http://shop.test/a', {}, { comment: 'web > api:3000' }), 'api:3000/a'],
  [entry('http://api/a', {}, { comment: 'web > 192.0.2.1:80' }), 'no service of shop'],
  [entry('http://billing/a'), 'no service of shop'],
  [entry('http://127.0.0.1.test:8080/a'), 'no service of shop'],
  [entry('http://localhost:8081/a'), 'no service of shop'],
  [entry('http://db/a'), 'db is not running'],
  [entry('https://api/a'), 'it used TLS'],
  [entry('data:text/plain,a'), 'not one of HTTP'],
  [entry('http://api/a', header('Upgrade', 'websocket')), 'another protocol'],
  [entry('http://api/a', header('X', 'a\r\nHost: b')), 'is not valid'],
  [entry('http://api/a', { method: 'GET / HTTP/1.1\r\n' }), 'is not valid'],
  [entry('http://api/a', header('?', '')), 'before the trace began'],
  [entry('http://api/a', { bodySize: 9, postData: { text: 'short' } }), 'its whole body'],
] as const)('%j gives %s', ([recorded, expected]) => {
  expect(fates([recorded])).toEqual([expect.stringContaining(expected)]);
});

test('--to takes any request to a service, and to nothing else', () => {
  expect(fates([entry('https://shop.test/a')], { to: 'api' })).toEqual(['api:3000/a']);
  for (const to of ['billing', 'service/other/api', 'shop.test:80'])
    expect(() => fates([], { to })).toThrow(/no service of shop/);
});

test('a request is left out only if one that caused it is sent', () => {
  const chain = [200, 500, 500].map((status, at) =>
    entry(
      `http://api/${at}`,
      {},
      { _id: at + 1, _parent: at || null, response: { status, headers: [] } },
    ),
  );
  expect(fates(chain)).toEqual(['api:80/0']);
  expect(fates(chain, { failed: true })).toEqual(['api:80/1']);
  expect(fates(chain, { paths: ['/2'] })).toEqual(['api:80/2']);
});

const timed = (way: string, path: string, start: number, time: number) =>
  entry(
    `http://any${path}`,
    {},
    { comment: way, startedDateTime: new Date(start).toISOString(), time },
  );

test('the inner calls of concurrent requests are left out, though they name no parent', () => {
  const entries = [
    timed('host > api:80', '/one', 1000, 50),
    timed('host > api:80', '/two', 1010, 90),
    timed('api > db:80', '/inner', 1060, 5),
    timed('db > api:80', '/innermost', 1061, 1),
    timed('api > api:81', '/later', 1200, 5),
  ];
  expect(fates(entries)).toEqual(['api:80/one', 'api:80/two', 'api:81/later']);
});

test("--to takes the port that the file has for the service, and never another service's", () => {
  const entries = [
    timed('host > web:80', '/outer', 1000, 9),
    timed('web > api:81', '/inner', 1001, 5),
  ];
  expect(fates(entries, { to: 'api' })).toEqual(['api:81/outer']);
  expect(fates(entries.slice(0, 1), { to: 'db' })).toEqual([
    expect.stringContaining('--to db:PORT'),
  ]);
});

test('a broken file is refused without quoting it, since it holds passwords', () => {
  const path = join(folderWith({ 'a.har': '{"log": hunter2}' }), 'a.har');
  expect(() => readHar(path, 'a.har')).toThrow(
    /^a.har is no HAR file: it is not valid JSON(, at position \d+)?$/,
  );
});
