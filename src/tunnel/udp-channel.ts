import type { Channel, ChannelLink } from './channel';
import { BadFrameError, type Frame } from './frames';

/** How many bytes of datagrams may wait for the kernel to take them from one socket. */
export const MAX_QUEUED_BYTES = 1024 * 1024;

export interface FlowHandlers {
  onDatagram(datagram: Buffer): void;
  onClose(): void;
}

/** Carries one UDP client's datagrams. The sidecar sends them all from one port. */
export class UdpChannel implements Channel {
  constructor(
    private readonly handlers: FlowHandlers,
    private readonly link: ChannelLink,
  ) {}

  /** Sends a datagram, or drops it if the tunnel is congested. */
  send(datagram: Buffer): void {
    if (!this.link.isCongested()) this.link.send('datagram', datagram);
  }

  receive({ type, payload }: Frame): void {
    if (type !== 'datagram') throw new BadFrameError(`${type} does not belong to a UDP flow`);
    this.handlers.onDatagram(payload);
  }

  close(): void {
    this.link.send('reset');
    this.abort();
  }

  abort(): void {
    this.link.release();
    this.handlers.onClose();
  }
}
