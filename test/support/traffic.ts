import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { connect, createServer, type AddressInfo, type Socket } from 'node:net';
import { onTestFinished } from 'vitest';

/** Sends `input` and half-closes, if there is any, and returns all that comes back. */
export async function exchange(
  port: number,
  input?: string | Buffer,
  host = '127.0.0.1',
  patienceMs = 20_000,
) {
  const socket = connect({ port, host, allowHalfOpen: true });
  socket.setTimeout(patienceMs, () => socket.destroy(new Error('timed out')));
  if (input !== undefined) socket.end(input);
  const chunks: Buffer[] = [];
  for await (const chunk of socket) chunks.push(chunk);
  return Buffer.concat(chunks);
}

/** What a call gives that is neither answered nor ended. One that is refused or closed gives ''. */
export const HANG = '(no answer, and no end)';

/** The greeting on a port. */
export async function greeting(port: number, host = '127.0.0.1', patienceMs = 5000) {
  const socket = connect({ port, host });
  let text = '';
  socket.setTimeout(patienceMs, () => {
    text ||= HANG;
    socket.destroy();
  });
  socket.on('data', (chunk) => (text += chunk)).on('error', () => undefined);
  await new Promise((resolve) => socket.on('close', resolve));
  return text.trim();
}

/** A line of shell that calls an address. `readCall` makes its output what `greeting` would give. */
export function callCommand(address: string, protocol = 'TCP', patience = 5) {
  return protocol.startsWith('UDP')
    ? `echo hi | socat -d -d -t 1 - ${protocol}:${address} 2>&1`
    : `socat -d -d -T ${patience} -u ${protocol}:${address},connect-timeout=${patience} - 2>&1`;
}

export function readCall(output: string, protocol = 'TCP') {
  const logLine = /\d{4}\/\d\d\/\d\d [\d:]+ socat\[\d+\] .*\n?/g;
  const answer = output.replace(logLine, '').trim();
  const hangs = protocol.startsWith('UDP')
    ? !/ socat\[\d+\] E /.test(output)
    : /inactivity timeout|timed out/.test(output);
  return answer || (hangs ? HANG : '');
}

/** Node 20's fetch waits for ever on a port that hangs up at once, as Docker's proxy does until its container listens. */
export const httpGet = (port: number, path: string) =>
  fetch(`http://127.0.0.1:${port}${path}`, { signal: AbortSignal.timeout(10_000) });

/** A UDP client that keeps its source port. An answer that does not come is empty. */
export function udpClient(port: number, host = '127.0.0.1') {
  const socket = createSocket(host.includes(':') ? 'udp6' : 'udp4');
  onTestFinished(() => void socket.close());
  return async (message: string | Buffer, waitMs = 5000): Promise<Buffer> => {
    socket.send(message, port, host);
    const [answer] = await once(socket, 'message', { signal: AbortSignal.timeout(waitMs) }).catch(
      () => [Buffer.alloc(0)],
    );
    return answer;
  };
}

/** A connection to an echo server, which can be tried again later. */
export async function heldConnection(port: number, host = '127.0.0.1') {
  const socket = connect({ port, host }).on('error', () => undefined);
  onTestFinished(() => void socket.destroy());
  const echoes = async (text: string) => {
    socket.write(text);
    const [answer] = await once(socket, 'data', { signal: AbortSignal.timeout(5000) }).catch(() => [
      '',
    ]);
    return String(answer) === text;
  };
  if (!(await echoes('first'))) throw new Error(`port ${port} does not echo`);
  return echoes;
}

/** A server on this machine, as a developer's would be. */
export async function hostServer(text: string, { port = 0, host = '127.0.0.1' } = {}) {
  let connections = 0;
  const server = createServer((socket: Socket) => {
    connections++;
    socket
      .on('error', () => undefined)
      .resume()
      .end(`${text}\n`);
  });
  await once(server.listen(port, host), 'listening');
  const close = () => void server.close();
  onTestFinished(close);
  return { port: (server.address() as AddressInfo).port, close, connections: () => connections };
}

export async function hostUdpServer(text: string, port = 0) {
  const socket = createSocket('udp4').on('message', (_, from) =>
    socket.send(`${text}\n`, from.port, from.address),
  );
  await once(socket.bind(port, '127.0.0.1'), 'listening');
  onTestFinished(() => void socket.close());
  return socket.address().port;
}

let nextPort = 12_000 + (process.pid % 70) * 100;

/** Below the ephemeral range, so that no client takes it before the test does. */
export async function freePort(): Promise<number> {
  const port = nextPort++;
  const server = createServer().listen(port);
  const isFree = await once(server, 'listening').then(
    () => true,
    () => false,
  );
  await new Promise((resolve) => server.close(resolve));
  return isFree ? port : freePort();
}

/** A second path to an engine's socket, which can be reset, cut and plugged in again. It is TCP, unless it has a `path`. */
export async function cableTo(socket: string, path?: string) {
  const clients = new Set<Socket>();
  const server = createServer({ allowHalfOpen: true }, (client) => {
    const onward = connect({ path: socket, allowHalfOpen: true }).on('error', () =>
      client.destroy(),
    );
    clients.add(client.on('error', () => undefined).on('close', () => onward.destroy()));
    client.pipe(onward).pipe(client);
  });
  const port = await freePort();
  const plugIn = () =>
    once(server.listen(path ? { path } : { port, host: '127.0.0.1' }), 'listening');
  const reset = () => clients.forEach((client) => client.destroyed || client.resetAndDestroy());
  const cut = () => (server.close(), clients.forEach((client) => client.destroy()));
  await plugIn();
  onTestFinished(cut);
  return { host: `tcp://127.0.0.1:${port}`, reset, cut, plugIn };
}
