// A project whose services a fault can hit, and real clients that call them from a container.
import { realpathSync } from 'node:fs';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { setTimeout as sleep } from 'node:timers/promises';
import { background, ROOT } from './run';

export const CALLER_FILES = [
  `${join(ROOT, 'test/fixtures/fault-caller.mjs')}:/app/caller.mjs:ro`,
  `${realpathSync(join(ROOT, 'node_modules'))}:/app/node_modules:ro`,
];

export const callerService = (rest: object = {}) => ({
  image: 'portside-test-node',
  init: true,
  command: 'sleep 3600',
  volumes: CALLER_FILES,
  ...rest,
});

/** Echoes TCP and UDP on port 7, in both IP versions. Port 9 takes all, and port 19 sends 100,000 bytes. */
export const ECHO_SERVICE = {
  image: 'portside-test-node',
  init: true,
  command: [
    'node',
    '-e',
    `const net = require('node:net'), quiet = (socket) => socket.on('error', () => {});
    net.createServer((socket) => quiet(socket).pipe(socket)).listen(7);
    net.createServer((socket) => quiet(socket).resume()).listen(9);
    net.createServer({ allowHalfOpen: true }, (socket) => quiet(socket).resume().end(Buffer.alloc(1e5))).listen(19);
    const udp = require('node:dgram').createSocket({ type: 'udp6', recvBufferSize: 1 << 22 });
    udp.on('message', (data, from) => udp.send(data, from.port, from.address)).bind(7);`,
  ],
  healthcheck: {
    test: 'echo | nc -w 1 $$(hostname) 7 | grep -q ^$$',
    interval: '500ms',
    retries: 60,
  },
};

export interface Outcome {
  result: unknown;
  ms: number;
}

/** Starts test/fixtures/fault-caller.mjs in a container. The result gives it an order. */
export function callerIn(container: string) {
  const { child } = background('docker', ['exec', '-i', container, 'node', '/app/caller.mjs']);
  const waiting = new Map<string, (outcome: Outcome) => void>();
  createInterface(child.stdout).on('line', (line) => {
    const { id, ...outcome } = JSON.parse(line);
    waiting.get(id)!(outcome);
  });
  const timed = (order: string) =>
    new Promise<Outcome>((resolve) => {
      const id = String(waiting.size);
      waiting.set(id, resolve);
      child.stdin.write(`${id} ${order}\n`);
    });
  const ask = async (order: string) => (await timed(order)).result;
  return Object.assign(ask, { timed });
}

/** Whether the work is still under way after a while. */
export async function stillWaits(work: Promise<unknown>, ms = 700) {
  return Promise.race([work.then(() => false), sleep(ms, true)]);
}
