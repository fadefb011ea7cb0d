import { once } from 'node:events';
import { connect, createServer, type Socket } from 'node:net';
import { onTestFinished } from 'vitest';
import { engineSocket } from './engine';
import { freePort } from './traffic';

/** A way to the engine that records what is sent, and can keep a request back. */
export async function gateToEngine() {
  const [path, port] = [await engineSocket(), await freePort()];
  const sent: string[] = [];
  const clients = new Set<Socket>();
  let hold: ((text: string) => Promise<void> | undefined) | undefined;
  const server = createServer({ allowHalfOpen: true }, (client) => {
    const onward = connect({ path, allowHalfOpen: true }).on('error', () => client.destroy());
    clients.add(client.on('error', () => undefined).on('close', () => onward.destroy()));
    onward.pipe(client);
    let turn = Promise.resolve();
    client.on('end', () => void turn.then(() => onward.end()));
    client.on('data', (chunk) => {
      sent.push(chunk.toString());
      const held = hold?.(chunk.toString());
      turn = turn.then(() => held).then(() => void onward.write(chunk));
    });
  });
  await once(server.listen(port, '127.0.0.1'), 'listening');
  onTestFinished(() => (server.close(), clients.forEach((client) => client.destroy())));
  return {
    env: { DOCKER_HOST: `tcp://127.0.0.1:${port}` },
    sent,
    /** Resolves when such a request comes. It and all later ones wait until the result is called. */
    closeAt: (isMeant: (text: string) => boolean) =>
      new Promise<() => void>((reached) => {
        hold = (text) => {
          if (!isMeant(text)) return undefined;
          const opened = new Promise<void>((open) => reached(() => ((hold = undefined), open())));
          hold = () => opened;
          return opened;
        };
      }),
  };
}
