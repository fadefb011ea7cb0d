import { once } from 'node:events';
import { connect, createServer, type AddressInfo, type Socket } from 'node:net';
import type { Context } from '../docker/context';
import { attachTunnelAt, type AttachedTunnel } from '../local-forward/attach';
import { codeOf, messageOf } from '../model/errors';
import { toAddress } from '../relays/tunnel';
import { send } from './send';
import type { ReplayResult, Sending } from './steps';

const TIMEOUT_MS = 60_000;

/** Returns the two ends of a connection within this process, since a tunnel carries sockets. */
async function socketPair(): Promise<[near: Socket, far: Socket]> {
  const server = createServer({ allowHalfOpen: true }).listen(0, '127.0.0.1');
  try {
    await once(server, 'listening');
    const near = connect((server.address() as AddressInfo).port, '127.0.0.1');
    const [[far]] = (await Promise.all([once(server, 'connection'), once(near, 'connect')])) as [
      [Socket],
      unknown,
    ];
    if (far.remotePort === near.localPort) return [near, far];
    near.destroy();
    far.destroy();
    throw new Error('another program of this machine took the connection');
  } finally {
    server.close();
  }
}

/**
 * Calls services from a helper on their network, as their neighbours do. So a request meets a redirect, a filter or
 * the process of a `run` like any other, and the engine may be anywhere.
 */
export class Caller {
  private readonly tunnels = new Map<string, AttachedTunnel>();

  constructor(private readonly context: Context) {}

  private async tunnelOn(network: string): Promise<AttachedTunnel> {
    const known = this.tunnels.get(network);
    if (known?.tunnel.isOpen) return known;
    const attached = await attachTunnelAt(this.context, {
      type: 'networks',
      attachments: [{ network, aliases: [] }],
    });
    this.tunnels.set(network, attached);
    return attached;
  }

  async call({ request, destination }: Sending): Promise<Partial<ReplayResult>> {
    const { network, address, port } = destination;
    const { tunnel } = await this.tunnelOn(network);
    const [near, far] = await socketPair();
    const timeout = AbortSignal.timeout(TIMEOUT_MS);
    const began = performance.now();
    try {
      tunnel.carry(
        far.on('error', () => undefined),
        toAddress(address, port),
      );
      const answer = await send(near, request, AbortSignal.any([this.context.signal, timeout]));
      return { ...answer, durationMs: Math.round(1000 * (performance.now() - began)) / 1000 };
    } catch (error) {
      this.context.signal.throwIfAborted();
      if (timeout.aborted) return { error: `no whole answer within ${TIMEOUT_MS / 1000} s` };
      const isReset = ['ECONNRESET', 'EPIPE'].includes(codeOf(error) ?? '');
      return { error: isReset ? 'the connection was refused or reset' : messageOf(error) };
    } finally {
      near.destroy();
    }
  }

  async close(): Promise<void> {
    for (const { tunnel } of this.tunnels.values()) tunnel.close();
    await Promise.all([...this.tunnels.values()].map(({ removed }) => removed));
  }
}
