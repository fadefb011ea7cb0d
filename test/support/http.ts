import { Client, credentials, Metadata } from '@grpc/grpc-js';
import { once } from 'node:events';
import { realpathSync } from 'node:fs';
import { Agent, request, type IncomingMessage, type RequestOptions } from 'node:http';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, onTestFinished } from 'vitest';
import { WebSocket } from 'ws';
import { background, ROOT } from './run';
import { freePort } from './traffic';

export const HTTP_SERVICE = join(ROOT, 'test/fixtures/http-service.mjs');

/** A Compose service that runs http-service.mjs, with HTTP on port 80 and gRPC on 81. */
export const httpService = (rest: object = {}) => ({
  image: 'portside-test-node',
  init: true,
  command: ['node', '/app/service.mjs', 'container', '80', '81'],
  volumes: [
    `${HTTP_SERVICE}:/app/service.mjs:ro`,
    `${realpathSync(join(ROOT, 'node_modules'))}:/app/node_modules:ro`,
  ],
  ...rest,
});

/** The same service on this machine. */
export async function hostHttpService(name: string) {
  const [http, grpc] = [await freePort(), await freePort()];
  background(process.execPath, [HTTP_SERVICE, name, String(http), String(grpc)]);
  await expect.poll(() => httpClient(http)('/').catch(String)).toBe(name);
  return { http, grpc };
}

/** A client with one kept-alive connection, which repeats no request. */
export function httpClient(port: number, host = '127.0.0.1', keepAlive = true) {
  const agent = new Agent({ keepAlive, maxSockets: 1 });
  const sockets = new Set<unknown>();
  onTestFinished(() => agent.destroy());
  const open = async (path: string, headers = {}, options: RequestOptions = {}) => {
    const asking = request({ host, port, path, headers, agent, timeout: 20_000, ...options });
    asking.on('socket', (socket) => sockets.add(socket)).on('timeout', () => asking.destroy());
    const [response] = await once(asking.end(options.method ? 'a body' : undefined), 'response');
    return response as IncomingMessage;
  };
  const ask = async (...args: Parameters<typeof open>) => text(await open(...args));
  return Object.assign(ask, { open, connections: () => sockets.size });
}

/** POSTs all the time, on kept-alive connections and on new ones. What it returns ends that, and gives the answers. */
export function steadyTraffic(port: number, host?: string) {
  const answers = new Map<string, number>();
  let isOver = false;
  onTestFinished(() => void (isOver = true));
  const loops = [true, true, true, false].map(async (keepAlive) => {
    const ask = httpClient(port, host, keepAlive);
    while (!isOver) {
      const answer = await ask('/', {}, { method: 'POST' }).catch(String);
      answers.set(answer, (answers.get(answer) ?? 0) + 1);
      await sleep(keepAlive ? 2 : 10);
    }
  });
  return async () => {
    isOver = true;
    await Promise.all(loops);
    return Object.fromEntries(answers);
  };
}

export async function webSocket(port: number, headers = {}, perMessageDeflate = false) {
  const socket = new WebSocket(`ws://127.0.0.1:${port}/chat`, {
    headers,
    perMessageDeflate: perMessageDeflate && { threshold: 0 },
  });
  onTestFinished(() => socket.terminate());
  await once(socket, 'open');
  const say = async (message: string) => {
    socket.send(message);
    return String((await once(socket, 'message', { signal: AbortSignal.timeout(10_000) }))[0]);
  };
  return Object.assign(say, { close: () => (socket.close(), once(socket, 'close')) });
}

/** Each call sends two messages in one stream, and gives the answers and the status from the trailers. */
export function grpcClient(port: number) {
  const client = new Client(`127.0.0.1:${port}`, credentials.createInsecure(), {
    'grpc.enable_http_proxy': 0,
  });
  onTestFinished(() => client.close());
  return async (headers: Record<string, string> = {}) => {
    const metadata = new Metadata();
    for (const [name, value] of Object.entries(headers)) metadata.set(name, value);
    const encode = (message: string) => Buffer.from(message);
    const call = client.makeBidiStreamRequest('/test.Talk/Chat', encode, String, metadata);
    const answers = [];
    for (const message of ['a', 'b']) {
      call.write(message);
      answers.push((await once(call, 'data'))[0]);
    }
    const [{ code }] = await once(call.end(), 'status');
    return `${answers.join(', ')}, status ${code}`;
  };
}
