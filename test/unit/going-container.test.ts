import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { expect, onTestFinished, test } from 'vitest';
import { connectEngine } from '../../src/docker/client';
import { findEndpoint } from '../../src/docker/endpoint';
import { readLog, runScript } from '../../src/docker/streams';

/** A server that fails every request, but gives this state for a container. */
async function failingEngine(Status: string) {
  const server = createServer(({ url = '' }, response) => {
    const isInspection = /\/json/.test(url);
    response.writeHead(isInspection ? 200 : 500, { 'content-type': 'application/json' });
    response.end(
      JSON.stringify(isInspection ? { State: { Status } } : { message: 'no such file' }),
    );
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => (server.closeAllConnections(), void server.close()));
  const DOCKER_HOST = `tcp://127.0.0.1:${(server.address() as AddressInfo).port}`;
  return connectEngine(findEndpoint({}, { DOCKER_HOST }));
}

test('a container that is being removed has no log and runs no script', async () => {
  const engine = await failingEngine('removing');
  expect((await readLog(engine, 'a', {}).next()).done).toBe(true);
  expect(await runScript(engine, 'a', 'true')).toEqual([]);
});

test('the same failure of a running container is an error', async () => {
  const engine = await failingEngine('running');
  await expect(readLog(engine, 'a', {}).next()).rejects.toThrow('no such file');
  await expect(runScript(engine, 'a', 'true')).rejects.toThrow('no such file');
});
