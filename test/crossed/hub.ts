// The test's line to each peer.mjs. It is a Unix socket in a shared folder, so nothing of Portside's is in between.
import { EventEmitter, once } from 'node:events';
import { readFileSync } from 'node:fs';
import { createServer, type Socket } from 'node:net';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { onTestFinished } from 'vitest';
import { folderWith } from '../support/run';

export interface Peer {
  name: string;
  /** As its own machine or container counts. */
  pid: number;
  send(order: object): void;
}

/** A way to call a server. */
export interface Call {
  /** The name of the peer that calls. */
  from: string;
  /** `NAME:PORT`, or `$VARIABLE`. */
  address: string;
  headers?: Record<string, string>;
}

export type Hub = Awaited<ReturnType<typeof startHub>>;

export async function startHub() {
  const folder = folderWith({ 'peer.mjs': readFileSync(join(import.meta.dirname, 'peer.mjs')) });
  const sockets = new Set<Socket>();
  const peers = new Set<Peer>();
  /** Emits each message under its type, with its peer, and `gone` for a peer that has exited. */
  const messages = new EventEmitter().setMaxListeners(0);
  const server = createServer((socket) => {
    const send = (order: object) => void socket.write(`${JSON.stringify(order)}\n`);
    const peer: Peer = { name: '', pid: 0, send };
    sockets.add(socket);
    socket.on('close', () => (peers.delete(peer), messages.emit('gone', peer)));
    socket.on('error', () => undefined);
    createInterface(socket)
      .on('error', () => undefined)
      .on('line', (line) => {
        const { type, ...message } = JSON.parse(line);
        if (type === 'hello') peers.add(Object.assign(peer, message));
        messages.emit(type, message, peer);
      });
  });
  await once(server.listen(join(folder, 'hub.sock')), 'listening');
  /** A peer exits when its line closes. */
  const close = () => {
    messages.removeAllListeners();
    server.close();
    for (const socket of sockets) socket.destroy();
  };
  onTestFinished(close);

  const named = (name: string) => [...peers].filter((peer) => peer.name === name);
  let lastId = 0;
  return {
    folder,
    messages,
    named,
    close,
    /** The words that start a peer, where the shared folder is at `at`. */
    command: (name: string, ports: number[], at = folder) => [
      `${at}/peer.mjs`,
      name,
      `${at}/hub.sock`,
      ...ports.map(String),
    ],
    /** Who answers a new call, or why nobody does, for each address that its name has. */
    ask({ from, address, headers }: Call, patienceMs: number, path = '/') {
      const [peer] = named(from);
      const id = ++lastId;
      return new Promise<string[]>((resolve) => {
        if (!peer) return resolve([`${from} is not running`]);
        const settle = (places: string[]) => {
          messages.off('answer', onAnswer).off('gone', onGone);
          resolve(places);
        };
        const onAnswer = (answer: { id: number; places: string[] }) =>
          answer.id === id && settle(answer.places);
        const onGone = (gone: Peer) => gone === peer && settle([`${from} has exited`]);
        messages.on('answer', onAnswer).on('gone', onGone);
        peer.send({ type: 'ask', id, address, headers, path, patienceMs });
      });
    },
  };
}
