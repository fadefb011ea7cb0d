import type { Socket as UdpSocket } from 'node:dgram';
import type { Socket } from 'node:net';
import type { Context } from '../docker/context';
import { messageOf, messageWithHint } from '../model/errors';
import { toListener } from '../relays/tunnel';
import { forwardDatagrams } from '../tunnel/udp-flows';
import { attachTunnel, type AttachedTunnel } from './attach';
import type { Forwarder, Locate } from './forwarder';

/** Carries all ports through one tunnel. Once that has ended, the next client opens another. */
export class TunnelForwarder implements Forwarder {
  private current: AttachedTunnel | undefined;
  private opening: Promise<AttachedTunnel> | undefined;
  private isClosed = false;

  constructor(
    private readonly context: Context,
    private readonly locate: Locate,
  ) {}

  private async attach(): Promise<AttachedTunnel> {
    const { context } = this;
    const attached = await attachTunnel(context, await this.locate());
    void attached.tunnel.ended.then((reason) => {
      if (this.isClosed) return;
      context.progress.note(
        `The tunnel has ended: ${messageOf(reason)}. The next client opens another.`,
      );
    });
    if (this.isClosed) attached.tunnel.close();
    this.current = attached;
    return attached;
  }

  open(): Promise<AttachedTunnel> {
    if (this.current?.tunnel.isOpen) return Promise.resolve(this.current);
    this.opening ??= this.attach().finally(() => (this.opening = undefined));
    return this.opening;
  }

  async carry(client: Socket, port: number): Promise<void> {
    const { tunnel } = await this.open();
    tunnel.carry(client, toListener(port));
  }

  forwardDatagrams(socket: UdpSocket, port: number): void {
    const { progress } = this.context;
    forwardDatagrams(
      socket,
      toListener(port),
      async () => (await this.open()).tunnel,
      (error) => progress.note(`Datagrams to port ${port} are dropped: ${messageWithHint(error)}`),
    );
  }

  async close(): Promise<void> {
    this.isClosed = true;
    this.current?.tunnel.close();
    await this.opening?.catch(() => undefined);
    await this.current?.removed;
  }
}
