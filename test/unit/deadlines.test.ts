import { once } from 'node:events';
import { createServer, type ServerResponse } from 'node:http';
import { expect, onTestFinished, test, vi } from 'vitest';
import { connectEngine } from '../../src/docker/client';
import {
  listContainers,
  startContainer,
  stopContainer,
  untilRemoved,
} from '../../src/docker/containers';
import { findEndpoint } from '../../src/docker/endpoint';
import { watchEngine } from '../../src/docker/events';

/** A server that takes every request, and answers at most its pings. */
async function stalledEngine(answersPings: boolean, pingsToDrop = 0) {
  const open: ServerResponse[] = [];
  const server = createServer(({ url = '' }, response) => {
    if (url === '/_ping' && pingsToDrop-- > 0) return void response.destroy();
    if (url === '/_ping' && answersPings) return void response.end('OK');
    if (/^\/events|\/wait/.test(url)) response.flushHeaders();
    open.push(response);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  vi.useFakeTimers({ toFake: ['setInterval', 'clearInterval'] });
  onTestFinished(() => (vi.useRealTimers(), server.closeAllConnections(), void server.close()));
  const DOCKER_HOST = `tcp://127.0.0.1:${(server.address() as { port: number }).port}`;
  return { open, engine: connectEngine(findEndpoint({}, { DOCKER_HOST })) };
}

async function pass(seconds: number) {
  for (let count = 0; count < seconds; count++) {
    await new Promise((done) => setTimeout(done, 2));
    vi.advanceTimersByTime(1000);
  }
}

const outcome = (call: Promise<unknown>) =>
  call.then(
    () => 'done',
    (error) => `${error.code}: ${error.message}`,
  );

test('every wait ends when the engine is silent, and the clean-up does not wait again', async () => {
  const { engine } = await stalledEngine(false);
  const calls = [listContainers(engine), stopContainer(engine, 'a'), untilRemoved(engine, 'a')].map(
    outcome,
  );
  await pass(40);
  for (const call of [...calls, outcome(startContainer(engine, 'a'))])
    expect(await call).toMatch(/^ENGINE_UNREACHABLE: cannot reach .*no answer in 20 s/);
});

test('while the engine answers pings, only what should be quick has a deadline', async () => {
  const { engine, open } = await stalledEngine(true);
  const changes = await watchEngine(engine, new AbortController().signal);
  const quick = [listContainers(engine), startContainer(engine, 'a')].map(outcome);
  const long = [stopContainer(engine, 'a'), untilRemoved(engine, 'a'), changes.next()].map(outcome);
  await pass(400);
  expect(await Promise.all(quick)).toEqual([
    expect.stringContaining('no answer in 60 s'),
    expect.stringContaining('no answer in 180 s'),
  ]);
  for (const response of open) response.end();
  expect(await Promise.all(long)).toEqual(['done', 'done', 'done']);
});

test('one lost ping does not end a long stop or a long download of a log', async () => {
  const { engine, open } = await stalledEngine(true, 1);
  const log = engine.docker.getContainer('a').logs({ stdout: true });
  const long = [stopContainer(engine, 'a'), log].map(outcome);
  await pass(100);
  for (const response of open) response.end();
  expect(await Promise.all(long)).toEqual(['done', 'done']);
});
