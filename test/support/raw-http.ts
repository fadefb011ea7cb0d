// HTTP as bytes, for what no HTTP library would send.
import { connect, type Socket } from 'node:net';
import { expect, onTestFinished } from 'vitest';
import type { Ending } from './endings';
import { tcpServer } from './tunnel';

export const MARK = 'X-Dev: one\r\n';

export const get = (headers = '', path = '/') =>
  `GET ${path} HTTP/1.1\r\nHost: app\r\n${headers}\r\n`;

export const post = (headers = '') =>
  `POST / HTTP/1.1\r\nHost: app\r\n${headers}Content-Length: 4\r\n\r\nbody`;

export const answer = (body: string) =>
  `HTTP/1.1 200 OK\r\nContent-Length: ${body.length}\r\n\r\n${body}`;

/** One end of a connection. */
export function rawPeer(socket: Socket) {
  let [unread, ending] = ['', 'open' as Ending];
  socket.setNoDelay().setEncoding('latin1');
  socket.on('data', (text: string) => (unread += text));
  socket.on('end', () => (ending = 'closed')).on('error', () => (ending = 'reset'));
  onTestFinished(() => void socket.destroy());
  const patience = { interval: 2, timeout: 15_000 };
  return {
    socket,
    send: (text: string) => void socket.write(text, 'latin1'),
    /** Waits until just this has arrived since the last call. */
    async gets(text: string) {
      await expect.poll(() => unread, patience).toBe(text);
      unread = '';
    },
    ends: (how: Ending) => expect.poll(() => ending, patience).toBe(how),
  };
}

export const rawCaller = (port: number, host = '127.0.0.1') =>
  rawPeer(connect({ port, host, allowHalfOpen: true }));

/** A server whose connections the test drives. `next` waits for one that it has not given yet. */
export async function rawServer(host = '127.0.0.1') {
  const peers: ReturnType<typeof rawPeer>[] = [];
  const server = await tcpServer((socket) => peers.push(rawPeer(socket)), host);
  const next = async () => {
    await expect.poll(() => peers.length, { interval: 2, timeout: 15_000 }).toBeGreaterThan(0);
    return peers.shift()!;
  };
  return { ...server, next };
}
