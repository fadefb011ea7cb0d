import { ignoreStatus, type Engine } from '../docker/client';
import { runScript } from '../docker/streams';
import { decodeAddress } from '../model/listeners';
import { uniqueBy } from '../util/collections';
import script from './connections.sh?raw';
import letGo from './let-go.sh?raw';
import pause from './pause.sh?raw';

export interface SocketAddress {
  address: string;
  port: number;
}

/** One end of a TCP connection, as the kernel lists it. */
export interface TcpConnection {
  local: SocketAddress;
  remote: SocketAddress;
  /** True if neither end has closed the connection. */
  isEstablished: boolean;
  /** The bytes that the peer has yet to take, and those that the socket's owner has yet to read. A FIN counts as one. */
  unsent: number;
  unread: number;
  /** The socket's inode, or 0 if no process has the socket, as when it has been closed. */
  inode: number;
  /** True if the socket belongs to a process of the sidecar that was asked. */
  isOwn: boolean;
}

const LINE = /^([\dA-F]+:[\dA-F]+) ([\dA-F]+:[\dA-F]+) (\w\w) (\w+):(\w+) (\d+) ([01])$/;
const ESTABLISHED = '01';

function toSocketAddress(text: string): SocketAddress {
  const [address = '', port = ''] = text.split(':');
  return { address: decodeAddress(address), port: parseInt(port, 16) };
}

export function parseConnections(lines: string[]): TcpConnection[] {
  // The kernel repeats a row if a socket is added while the table is read.
  return uniqueBy(lines, (line) => line.split(' ', 2).join()).flatMap((line) => {
    const [, local, remote = '', state, unsent = '', unread = '', inode, isOwn] =
      LINE.exec(line) ?? [];
    if (!local) return [];
    return {
      local: toSocketAddress(local),
      remote: toSocketAddress(remote),
      isEstablished: state === ESTABLISHED,
      unsent: parseInt(unsent, 16),
      unread: parseInt(unread, 16),
      inode: Number(inode),
      isOwn: isOwn === '1',
    };
  });
}

async function read(engine: Engine, id: string, text: string): Promise<TcpConnection[]> {
  // The engine fails an exec in a sidecar that stops just then.
  return parseConnections((await ignoreStatus([500], runScript(engine, id, text))) ?? []);
}

/** The connections of a sidecar's network namespace, which it may share. Empty if the sidecar has stopped. */
export function readConnections(engine: Engine, id: string): Promise<TcpConnection[]> {
  return read(engine, id, script);
}

/**
 * Like `readConnections`, for a sidecar that is about to be stopped. Its relays are paused first,
 * so that they accept no more connections.
 */
export function readLastConnections(engine: Engine, id: string): Promise<TcpConnection[]> {
  return read(engine, id, `${letGo}\n${pause}\n${script}`);
}
