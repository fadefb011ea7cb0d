import { once } from 'node:events';
import { connect, type LookupFunction, type Socket } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Channel, ChannelLink } from './channel';
import type { Frame } from './frames';
import { TcpChannel, WRITE_OVERHEAD } from './tcp-channel';

/** A caller waits this long for a process that is restarting. */
const CONNECT_TIMEOUT_MS = 10_000;
const RETRY_MS = 250;

const bothLoopbacks: LookupFunction = (_name, _options, done) =>
  done(null, [
    { address: '127.0.0.1', family: 4 },
    { address: '::1', family: 6 },
  ]);

async function callLoopback(port: number): Promise<Socket | undefined> {
  const where = { host: 'localhost', port, lookup: bothLoopbacks, autoSelectFamily: true };
  const socket = connect({ ...where, allowHalfOpen: true, noDelay: true });
  return once(socket, 'connect').then(
    () => socket,
    () => undefined,
  );
}

/**
 * Takes one of the service's callers to a port of this machine. The caller's data is buffered until the port
 * answers.
 */
export class TcpCall implements Channel {
  private connected: TcpChannel | undefined;
  private early: Frame[] = [];
  private isOver = false;

  constructor(
    port: number,
    private readonly link: ChannelLink,
  ) {
    this.call(port).catch((error: unknown) => link.fail(error));
  }

  private async waitForListener(port: number): Promise<Socket | undefined> {
    const deadline = Date.now() + CONNECT_TIMEOUT_MS;
    while (!this.isOver && Date.now() < deadline) {
      const socket = await callLoopback(port);
      if (socket) return socket;
      await sleep(RETRY_MS);
    }
    return undefined;
  }

  private async call(port: number): Promise<void> {
    const socket = await this.waitForListener(port);
    if (!socket || this.isOver) {
      socket?.destroy();
      this.reset();
      return;
    }
    this.connected = new TcpChannel(socket, this.link);
    for (const frame of this.takeEarly()) this.connected.receive(frame);
  }

  private takeEarly(): Frame[] {
    const frames = this.early;
    this.early = [];
    for (const { payload } of frames) this.link.countWaiting(-payload.length - WRITE_OVERHEAD);
    return frames;
  }

  receive(frame: Frame): void {
    if (this.connected) return this.connected.receive(frame);
    this.early.push({ ...frame, payload: Buffer.from(frame.payload) });
    if (!this.link.countWaiting(frame.payload.length + WRITE_OVERHEAD)) this.reset();
  }

  resume(): void {
    this.connected?.resume();
  }

  hasBeenSending(): boolean {
    return this.connected?.hasBeenSending() ?? false;
  }

  private reset(): void {
    if (this.isOver) return;
    this.link.send('reset');
    this.abort();
  }

  abort(): void {
    this.isOver = true;
    this.takeEarly();
    if (this.connected) this.connected.abort();
    else this.link.release();
  }
}
