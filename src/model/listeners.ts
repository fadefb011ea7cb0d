import { addressOfBytes, familyOf } from './addresses';
import { SPLITTER_PORTS, type HostPort, type Protocol } from './ports';

export const SOCKET_TABLES = ['tcp', 'tcp6', 'udp', 'udp6', 'if_inet6'] as const;
export type SocketTables = Partial<Record<string, string>>;

export interface Listener extends HostPort {
  inode: string;
}

/** What listens in one network namespace. */
export interface Sockets {
  listeners: Listener[];
  hasIpv6Loopback: boolean;
}

export const NO_SOCKETS: Sockets = { listeners: [], hasIpv6Loopback: false };

export const DOCKER_RESOLVER = '127.0.0.11';
const LISTENING: Record<Protocol, string> = { tcp: '0A', udp: '07' };

/** Decodes an address from /proc/net, which has 32-bit words in the machine's order, taken to be little-endian. */
export function decodeAddress(hex: string): string {
  return addressOfBytes(Buffer.from(hex, 'hex').swap32());
}

function parseTable(text: string, protocol: Protocol): Listener[] {
  return text.split('\n').flatMap((line) => {
    const [, local = '', , state, , , , , , inode = ''] = line.trim().split(/\s+/);
    if (state !== LISTENING[protocol]) return [];
    const [hex = '', port = ''] = local.split(':');
    const address = decodeAddress(hex);
    if (!address || address === DOCKER_RESOLVER) return [];
    return [{ protocol, address, port: parseInt(port, 16), inode }];
  });
}

/** Parses the files of /proc/net into the sockets that listen. */
export function parseSockets(tables: SocketTables): Sockets {
  const listeners = (['tcp', 'udp'] as const).flatMap((protocol) =>
    parseTable(`${tables[protocol] ?? ''}\n${tables[`${protocol}6`] ?? ''}`, protocol),
  );
  listeners.sort((a, b) => a.port - b.port || familyOf(a.address) - familyOf(b.address));
  return { listeners, hasIpv6Loopback: /^0{31}1 /m.test(tables.if_inet6 ?? '') };
}

/**
 * Whether a listening socket is likely one of the container's services. An unconnected UDP socket in the
 * ephemeral range is most likely a client waiting for a reply. A splitter's port is Portside's own, and
 * may outlast its sessions by a moment.
 */
export function isService({ protocol, port }: HostPort): boolean {
  if (protocol === 'udp') return port < 32768 || port > 60999;
  return port < SPLITTER_PORTS.first || port > SPLITTER_PORTS.last;
}
