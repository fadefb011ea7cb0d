import type { RemoteInfo, Socket } from 'node:dgram';
import { tryOrUndefined } from '../model/errors';
import type { Tunnel } from './tunnel';
import { MAX_QUEUED_BYTES, type UdpChannel } from './udp-channel';

const MAX_FLOWS = 2048;
/** The pause after a tunnel has failed to open, so that not every datagram asks for a new one. */
const RETRY_MS = 1000;
/** How many datagrams of one port may wait for a new tunnel. */
const MAX_WAITING_DATAGRAMS = 64;

/** Gives each client of a UDP port one flow in the tunnel, so that replies reach the right client. */
class UdpFlows {
  /** The flows by client, with the one that has been quiet for longest first. */
  private readonly flows = new Map<string, UdpChannel>();

  constructor(
    private readonly socket: Socket,
    private readonly destination: string,
  ) {
    socket.on('close', () => {
      for (const flow of this.flows.values()) flow.close();
    });
  }

  forward(tunnel: Tunnel, datagram: Buffer, client: RemoteInfo): void {
    const key = `${client.address} ${client.port}`;
    const flow = this.flows.get(key) ?? this.open(tunnel, key, client);
    if (!flow) return;
    this.flows.delete(key);
    this.flows.set(key, flow);
    flow.send(datagram);
  }

  private open(tunnel: Tunnel, key: string, client: RemoteInfo): UdpChannel | undefined {
    const { flows, socket } = this;
    const [quietest] = flows.values();
    if (flows.size >= MAX_FLOWS) quietest?.close();
    return tunnel.openFlow(this.destination, {
      onDatagram(reply) {
        // `send` throws if the socket is closing.
        tryOrUndefined(() => {
          if (socket.getSendQueueSize() > MAX_QUEUED_BYTES) return;
          socket.send(reply, client.port, client.address, () => undefined);
        });
      },
      onClose: () => void flows.delete(key),
    });
  }
}

/** Carries all that comes to a UDP port. `onFailure` is told when `openTunnel` begins to fail. */
export function forwardDatagrams(
  socket: Socket,
  destination: string,
  openTunnel: () => Promise<Tunnel>,
  onFailure: (error: unknown) => void = () => undefined,
): void {
  const flows = new UdpFlows(socket, destination);
  let waiting = 0;
  let retryAt = 0;
  socket.on('message', (datagram, client) => {
    if (waiting >= MAX_WAITING_DATAGRAMS || Date.now() < retryAt) return;
    waiting++;
    openTunnel().then(
      (tunnel) => {
        waiting--;
        retryAt = 0;
        flows.forward(tunnel, datagram, client);
      },
      (error: unknown) => {
        waiting--;
        if (retryAt === 0) onFailure(error);
        retryAt = Date.now() + RETRY_MS;
      },
    );
  });
}
