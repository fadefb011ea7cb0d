import { join } from 'node:path';
import { expect } from 'vitest';
import type { CallInfo } from '../../src/model/api';
import { composeProject, service } from './compose';
import { nodeImage, serve } from './engine';
import { background, CLI, docker, ROOT, words, type Options } from './run';
import { freePort } from './traffic';

export const CALLING_SERVICE = join(ROOT, 'test/fixtures/calling-service.mjs');

const healthcheck = { test: 'netstat -ltn | grep -q :80', interval: '1s', retries: 100 };

export const pageService = (rest: object = {}) =>
  service([serve.page('stock')], { init: true, healthcheck, ...rest });

/** A project in which `web` calls `api`, which calls what it is told to. `stock` serves a page. */
export async function callingShop(more: Record<string, object> = {}, networks: object = {}) {
  const published = await freePort();
  const api = {
    image: await nodeImage(),
    init: true,
    command: 'node /service.mjs container 80',
    volumes: [`${CALLING_SERVICE}:/service.mjs:ro`],
    ports: [`127.0.0.1:${published}:80`],
    environment: { NODE_TLS_REJECT_UNAUTHORIZED: '0' },
    healthcheck,
  };
  const services = { api, web: pageService(), stock: pageService(), ...more };
  const shop = await composeProject({ services, networks }, '--wait');
  const fetch = (url: string, from = 'web') =>
    docker(`exec ${shop.replica(from)} timeout 20 wget -qO- ${url}`).catch(String);
  return { ...shop, published, fetch, cwd: shop.folder };
}

export const jsonLines = <Line = CallInfo>(text: string): Line[] =>
  text.split('\n').flatMap((line) => (line ? JSON.parse(line) : []));

/** A call on one line, with its error. */
export const callLine = ({ from, to, summary, error }: CallInfo) =>
  `${from} > ${to} ${summary}${error === null ? '' : ` (${error})`}`;

/** A `portside trace` that has begun. `cli` has the words that run Portside. */
export async function tracing(line: string, options: Options, cli = [process.execPath, CLI]) {
  const running = background(cli[0]!, [...cli.slice(1), 'trace', ...words(line)], options);
  await expect.poll(() => running.output().stderr, { interval: 50 }).toContain('Tracing');
  const calls = () => {
    const text = running.output().bytes.toString();
    const all = jsonLines(text.slice(0, text.lastIndexOf('\n') + 1));
    // A handshake is a call of its own only if a busy client pauses after it.
    return all.filter(({ summary }) => summary !== 'TLS handshake');
  };
  let read = 0;
  return {
    ...running,
    calls,
    /** Expects these calls, in any order, and no others since the last time. */
    async shows(...expected: string[]) {
      const fresh = () => calls().slice(read).map(callLine).sort();
      await expect.poll(fresh, { interval: 50, timeout: 15_000 }).toEqual(expected.sort());
      read += expected.length;
    },
    async interrupt() {
      running.child.kill('SIGINT');
      const { status, stderr } = await running.done;
      expect(status, stderr).toBe(0);
      return stderr;
    },
  };
}
