import assert from 'node:assert/strict';
import { test } from 'node:test';
import { Portside } from 'portside';

const portside = new Portside();
const callApi = () => fetch('http://127.0.0.1:8090');

test('retries when prices fails twice', async () => {
  await using fault = await portside.fault('prices', { status: 503, first: 2 });
  assert.equal((await callApi()).status, 200);
  const [status] = await portside.status(fault.name);
  assert.equal(status?.hits, 2);
});

test('gives up when prices keeps failing', async () => {
  await using _ = await portside.fault('prices', { status: 503 });
  assert.equal((await callApi()).status, 502);
});

test('times out when prices hangs', async () => {
  await using _ = await portside.fault('prices', { hang: true });
  assert.equal((await callApi()).status, 504);
});

test('does without a slow cache', async () => {
  await using _ = await portside.fault('cache', { delay: '5s', from: 'api' });
  assert.deepEqual(await (await callApi()).json(), { price: 42, visits: null });
});
