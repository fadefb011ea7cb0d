// Connections that stay idle, to see how they end.
import { once } from 'node:events';
import { connect, type Socket } from 'node:net';
import { expect, onTestFinished } from 'vitest';
import { runScript } from '../../src/docker/streams';
import { engine, uniqueName } from './engine';
import { docker } from './run';
import { tcpServer } from './tunnel';

export type Ending = 'open' | 'closed' | 'reset';

function watch(socket: Socket) {
  let ending: Ending = 'open';
  socket.on('end', () => (ending = 'closed')).on('error', () => (ending = 'reset'));
  onTestFinished(() => void socket.destroy());
  return () => ending;
}

/** A connection from this machine to a server that greets. */
export async function idleFromHere(port: number, host = '127.0.0.1') {
  const socket = connect({ port, host });
  const ending = watch(socket);
  await once(socket, 'data');
  return ending;
}

/** A server on this machine that greets, and then only listens. */
export async function idleServerHere(port: number) {
  const sockets: Socket[] = [];
  const endings: Ending[] = [];
  onTestFinished(() => sockets.forEach((socket) => socket.destroy()));
  const serve = (socket: Socket) => {
    const index = endings.push('open') - 1;
    socket.on('end', () => (endings[index] = 'closed'));
    socket.on('error', () => (endings[index] = 'reset'));
    sockets.push(socket.resume());
    socket.write('host\n');
  };
  await tcpServer(serve, '127.0.0.1', port);
  return { endings: () => [...endings] };
}

/** A server on this machine that accepts an HTTP upgrade, and then sends a byte every ms. */
export async function tickingServerHere(port: number) {
  const endings: Ending[] = [];
  const serve = (socket: Socket) => {
    const index = endings.push('open') - 1;
    let timer: NodeJS.Timeout | undefined;
    socket.once('data', () => {
      socket.write('HTTP/1.1 101 Switching\r\nConnection: upgrade\r\nUpgrade: ticks\r\n\r\n');
      timer = setInterval(() => socket.write('.'), 1);
    });
    // Linux gives EPIPE for a reset that follows a clean close, and ECONNRESET for one that does not.
    socket.once('error', ({ code }: NodeJS.ErrnoException) => {
      endings[index] = code === 'EPIPE' ? 'closed' : 'reset';
    });
    socket.on('close', () => clearInterval(timer));
    socket.setNoDelay().resume();
    onTestFinished(() => void socket.destroy());
  };
  await tcpServer(serve, '127.0.0.1', port);
  return { endings: () => [...endings] };
}

async function endingIn(container: string, log: string): Promise<Ending | undefined> {
  const text = (await runScript(engine, container, `cat ${log}`)).join('\n');
  if (/reset by peer|Broken pipe/.test(text)) return 'reset';
  if (text.includes('is at EOF')) return 'closed';
  return text.includes('starting data transfer') ? 'open' : undefined;
}

/** A connection from a container to a server that greets. */
export async function idleFromContainer(container: string, address: string, protocol = 'TCP') {
  const log = `/tmp/${uniqueName('call')}`;
  await docker(
    `exec -d ${container} sh -c`,
    `socat -d -d -u ${protocol}:${address} - >${log}.out 2>${log}`,
  );
  await expect.poll(() => runScript(engine, container, `cat ${log}.out`)).toEqual(['host']);
  return () => endingIn(container, log);
}

/** The shell line of a server that greets, and then only listens. Each connection starts its log anew. */
export const idleServer = (port: number) =>
  `echo 'echo hi; exec socat -d -d -u STDIN OPEN:/dev/null 2>/tmp/idle-${port}' >/tmp/serve-${port}; ` +
  `socat TCP4-LISTEN:${port},fork,reuseaddr 'EXEC:sh /tmp/serve-${port},nofork' &`;

/** How the last connection to a container's `idleServer` has ended. */
export const endingAt = (container: string, port: number) =>
  endingIn(container, `/tmp/idle-${port}`);
