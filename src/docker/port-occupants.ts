import { once } from 'node:events';
import { readdir, readlink } from 'node:fs/promises';
import { connect, type Socket } from 'node:net';
import { listensOnHost } from '../kinds';
import { codeOf } from '../model/errors';
import type { HostPort } from '../model/ports';
import { describeConnection, fullName } from '../model/session';
import type { Listing } from '../model/snapshot';
import { bind } from '../machine/bind';
import type { Engine } from './client';
import { readOptional, readProcSockets } from './sockets';

const LOOPBACK = '127.0.0.1';

/**
 * Describes the process that listens on a port of the engine's host. Returns undefined if the
 * engine is remote, or no such process is visible.
 */
export async function describePortOccupant(
  engine: Engine,
  port: number,
): Promise<string | undefined> {
  return engine.remoteHost ? undefined : describeProcessOn(port);
}

async function describeProcessOn(port: number): Promise<string | undefined> {
  const sockets = await readProcSockets('self');
  const links = sockets?.listeners
    .filter((l) => l.port === port)
    .map(({ inode }) => `socket:[${inode}]`);
  if (!links?.length) return undefined;
  for (const pid of (await readdir('/proc')).filter((entry) => /^\d+$/.test(entry))) {
    const files = await readdir(`/proc/${pid}/fd`).catch(() => []);
    const open = await Promise.all(
      files.map((fd) => readlink(`/proc/${pid}/fd/${fd}`).catch(() => '')),
    );
    if (!open.some((link) => links.includes(link))) continue;
    return `the process ${(await readOptional(`/proc/${pid}/comm`))?.trim() ?? ''} (pid ${pid})`;
  }
  return undefined;
}

/**
 * Describes the connection, session, container or process that uses a port of this machine. Returns
 * undefined if none is found.
 */
export async function describePortUser(
  engine: Engine,
  { sessions, containers }: Listing,
  port: number,
): Promise<string | undefined> {
  const connection = sessions.find(
    ({ spec, routes }) =>
      spec.neighbours?.own.includes(port) ||
      (spec.neighbours &&
        routes.some(({ address, listen }) => listen === port && address === LOOPBACK)),
  );
  if (connection) return describeConnection(connection);
  if (engine.remoteHost) return describeProcessOn(port);
  const session = sessions.find(
    ({ spec, routes, takenPorts }) =>
      takenPorts.some((each) => each.port === port) ||
      (listensOnHost(spec) && !spec.neighbours && routes.some(({ listen }) => listen === port)),
  );
  if (session) return `the session ${fullName(session)}`;
  const container = containers.find(({ published }) =>
    published.some((each) => each.port === port),
  );
  return container ? `the container ${container.name}` : describePortOccupant(engine, port);
}

/**
 * Returns the error code with which binding a port of this machine fails, or undefined if the port
 * is free.
 */
export async function bindFault(port: HostPort): Promise<string | undefined> {
  try {
    const listener = await bind(port);
    // A client that connected just now would keep the listener from closing.
    listener.on('connection', (client: Socket) => client.destroy());
    await new Promise<void>((resolve) => listener.close(() => resolve()));
    return undefined;
  } catch (error) {
    return codeOf(error);
  }
}

/** Windows takes two seconds to refuse a call, and a listener on loopback accepts at once. */
const CONNECT_TIMEOUT_MS = 200;

async function answersOnLoopback(port: number): Promise<boolean> {
  const answers = async (host: string): Promise<boolean> => {
    const socket = connect({ host, port });
    try {
      await once(socket, 'connect', { signal: AbortSignal.timeout(CONNECT_TIMEOUT_MS) });
      return true;
    } catch {
      return false;
    } finally {
      socket.on('error', () => undefined).destroy();
    }
  };
  return (await Promise.all(['127.0.0.1', '::1'].map(answers))).includes(true);
}

/** The same as `bindFault`, but it also finds a listener that a bind would only hide. */
export async function listenFault(
  port: HostPort,
  system: NodeJS.Platform,
): Promise<string | undefined> {
  const fault = await bindFault(port);
  if (system === 'linux' || fault === 'EADDRINUSE' || port.protocol === 'udp') return fault;
  // macOS and Windows let 127.0.0.1 be bound beside a listener on every address, so only connecting
  // finds that listener.
  return (await answersOnLoopback(port.port)) ? 'EADDRINUSE' : fault;
}
