import { createSocket, type Socket as UdpSocket } from 'node:dgram';
import { once } from 'node:events';
import { createServer, type Server } from 'node:net';
import { familyOf } from '../model/addresses';
import type { HostPort } from '../model/ports';

export type Listener = Server | UdpSocket;

/** Opens a port of this machine. Its TCP clients may half-close. */
export async function bind({ protocol, address, port }: HostPort): Promise<Listener> {
  const family = familyOf(address);
  const listener =
    protocol === 'tcp'
      ? createServer({ allowHalfOpen: true, noDelay: true }).listen({
          host: address,
          port,
          ipv6Only: true,
          backlog: 4096,
        })
      : createSocket({ type: `udp${family}`, ipv6Only: family === 6 }).bind(port, address);
  try {
    await once(listener, 'listening');
    return listener;
  } catch (error) {
    listener.close();
    throw error;
  }
}
