import { createSocket, type Socket } from 'node:dgram';
import type { Family } from '../model/addresses';
import type { Channel, ChannelLink } from './channel';
import type { Frame } from './frames';
import { MAX_QUEUED_BYTES, UdpChannel } from './udp-channel';

/** How many datagrams may wait for the socket to open. */
const MAX_EARLY_DATAGRAMS = 64;

/** Takes one of the service's UDP callers to a port of this machine, on 127.0.0.1 or else on ::1. */
export class UdpCall implements Channel {
  private readonly flow: UdpChannel;
  private socket: Socket;
  /** The datagrams that wait for the socket to open. Undefined once it is open. */
  private early: Buffer[] | undefined;
  /** The last datagram, until it has been answered or tried on both addresses. */
  private unanswered: Buffer | undefined;

  constructor(
    private readonly port: number,
    link: ChannelLink,
  ) {
    this.socket = this.open(4, []);
    const onDatagram = (datagram: Buffer): void => {
      this.unanswered = datagram;
      this.send(datagram);
    };
    this.flow = new UdpChannel({ onDatagram, onClose: () => this.close() }, link);
  }

  private open(family: Family, early: Buffer[]): Socket {
    const socket = createSocket(`udp${family}`);
    this.early = early;
    socket.on('message', (reply) => {
      this.unanswered = undefined;
      this.flow.send(reply);
    });
    socket.on('error', () => {
      const refused = this.unanswered;
      if (!refused || socket !== this.socket) return;
      this.close();
      this.socket = this.open(family === 4 ? 6 : 4, [refused]);
    });
    socket.on('connect', () => {
      this.early = undefined;
      for (const datagram of early) this.send(datagram);
    });
    socket.connect(this.port, family === 4 ? '127.0.0.1' : '::1');
    return socket;
  }

  private send(datagram: Buffer): void {
    if (this.early) {
      if (this.early.length < MAX_EARLY_DATAGRAMS) this.early.push(datagram);
    } else if (this.socket.getSendQueueSize() < MAX_QUEUED_BYTES) {
      this.socket.send(datagram);
    }
  }

  private close(): void {
    this.unanswered = undefined;
    this.socket.close();
  }

  receive(frame: Frame): void {
    this.flow.receive(frame);
  }

  abort(): void {
    this.flow.abort();
  }
}
