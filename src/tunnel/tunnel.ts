import type { Socket } from 'node:net';
import type { Writable } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import { PortsideError } from '../model/errors';
import type { Channel, ChannelLink } from './channel';
import { BadFrameError, encodeHeader, FrameReader, NO_BYTES, type Frame } from './frames';
import { TcpCall } from './tcp-call';
import { TcpChannel } from './tcp-channel';
import { UdpCall } from './udp-call';
import { UdpChannel, type FlowHandlers } from './udp-channel';

// tunnel.lua has the same times, so both ends give up together.
const HEARTBEAT_MS = 2000;
const MAX_MISSED_HEARTBEATS = 5;

const MAX_CHANNELS = 8192;
/** The sidecar numbers the channels of its callers from here. */
const FIRST_SIDECAR_CHANNEL = 2 ** 31;
/** Past this backlog, no socket is read until the stream has caught up. */
const HIGH_WATER_BYTES = 1024 * 1024;
/** Past this backlog, the tunnel is closed. Only a sidecar that has stopped reading lets it grow so far. */
const MAX_BACKLOG_BYTES = 16 * HIGH_WATER_BYTES;
/** How many bytes may wait for all slow clients together. */
const MAX_WAITING_BYTES = 128 * 1024 * 1024;

/**
 * This machine's end of one stream to a sidecar, which carries many TCP connections and UDP flows. A
 * destination is written as routes.lua reads it.
 */
export class Tunnel {
  /** Resolves when the sidecar has answered, and rejects if the tunnel ends first. */
  readonly ready: Promise<void>;
  /** Resolves with the reason, when the tunnel has ended. */
  readonly ended: Promise<unknown>;

  private readonly ending = new AbortController();
  private readonly channels = new Map<number, Channel>();
  private readonly heartbeats: NodeJS.Timeout;
  /** The pending flushes, by the number of the heartbeat whose answer each waits for. */
  private readonly flushes = new Map<number, () => void>();
  private lastFlush = 0;
  private lastChannel = 0;
  private missedHeartbeats = 0;
  private waitingBytes = 0;

  constructor(
    input: AsyncIterable<Buffer>,
    private readonly output: Writable,
    /** The only ports of this machine that the sidecar can have called, by the names that it asks for. */
    private readonly callable: ReadonlyMap<string, number> = new Map(),
  ) {
    const { signal } = this.ending;
    this.ended = new Promise((resolve) => {
      signal.addEventListener('abort', () => resolve(signal.reason));
    });
    this.ready = new Promise((resolve, reject) => {
      signal.addEventListener('abort', () => reject(signal.reason as Error));
      this.read(input, resolve).catch((error: unknown) => this.close(error));
    });
    output.on('error', (error) => this.close(error));
    output.on('drain', () => {
      for (const channel of this.channels.values()) channel.resume?.();
    });
    this.heartbeats = setInterval(() => this.beat(), HEARTBEAT_MS).unref();
  }

  get isOpen(): boolean {
    return !this.ending.signal.aborted;
  }

  get hasConnections(): boolean {
    return [...this.channels.values()].some((channel) => 'hasBeenSending' in channel);
  }

  /** Waits until the sidecar has all frames so far. Returns whether no socket of this machine had more by then. */
  async flush(): Promise<boolean> {
    const takeActivity = (): boolean =>
      [...this.channels.values()].filter((channel) => channel.hasBeenSending?.()).length > 0;
    const number = ++this.lastFlush;
    takeActivity();
    const answered = new Promise<void>((resolve) => this.flushes.set(number, resolve));
    this.send({ channel: number, type: 'heartbeat', payload: NO_BYTES });
    const timeout = sleep(HEARTBEAT_MS, false, { ref: false });
    const isAnswered = await Promise.race([answered.then(() => true), timeout]);
    this.flushes.delete(number);
    return isAnswered && !takeActivity();
  }

  /**
   * Sends a heartbeat, or gives up. Beats are counted and not seconds, so a machine that wakes from sleep first
   * reads what has come.
   */
  private beat(): void {
    if (++this.missedHeartbeats <= MAX_MISSED_HEARTBEATS) {
      this.send({ channel: 0, type: 'heartbeat', payload: NO_BYTES });
    } else {
      const seconds = (HEARTBEAT_MS * MAX_MISSED_HEARTBEATS) / 1000;
      this.close(new PortsideError(`the tunnel's sidecar has not answered for ${seconds} s`));
    }
  }

  private async read(input: AsyncIterable<Buffer>, onHeartbeat: () => void): Promise<void> {
    const reader = new FrameReader();
    for await (const chunk of input) {
      if (!this.isOpen) return;
      this.missedHeartbeats = 0;
      for (const frame of reader.read(chunk)) {
        if (frame.type === 'heartbeat') (this.flushes.get(frame.channel) ?? onHeartbeat)();
        else this.dispatch(frame);
      }
    }
    throw new PortsideError("the tunnel's sidecar has ended");
  }

  /**
   * Passes a frame to its channel. A frame may cross its channel's reset on the way, so an unknown channel is no
   * error.
   */
  private dispatch(frame: Frame): void {
    if (frame.type === 'open-tcp' || frame.type === 'open-udp') return this.takeCaller(frame);
    const channel = this.channels.get(frame.channel);
    if (frame.type === 'reset') channel?.abort();
    else channel?.receive(frame);
  }

  private takeCaller({ channel: number, type, payload }: Frame): void {
    const protocol = type === 'open-tcp' ? 'tcp' : 'udp';
    const port = this.callable.get(`${protocol} ${payload.toString()}`);
    if (port === undefined) {
      throw new BadFrameError('it asks for a call on this machine, and no port was named for that');
    }
    if (number < FIRST_SIDECAR_CHANNEL || this.channels.has(number)) {
      throw new BadFrameError(`channel ${number} is not free for it to open`);
    }
    const link = this.linkFor(number);
    if (this.channels.size >= MAX_CHANNELS) return link.send('reset');
    this.channels.set(
      number,
      protocol === 'tcp' ? new TcpCall(port, link) : new UdpCall(port, link),
    );
  }

  private linkFor(number: number): ChannelLink {
    const { output, channels } = this;
    return {
      send: (type, payload = NO_BYTES) => this.send({ channel: number, type, payload }),
      isCongested: () => output.writableNeedDrain && output.writableLength > HIGH_WATER_BYTES,
      countWaiting: (size) => (this.waitingBytes += size) <= MAX_WAITING_BYTES,
      release: () => void channels.delete(number),
      fail: (error) => this.close(error),
    };
  }

  private send(frame: Frame): void {
    const { output } = this;
    if (!this.isOpen) return;
    // All frames of one turn of the event loop go out in one write.
    if (!output.writableCorked) {
      output.cork();
      setImmediate(() => output.uncork());
    }
    output.write(encodeHeader(frame));
    if (frame.payload.length > 0) output.write(frame.payload);
    if (output.writableLength > MAX_BACKLOG_BYTES) {
      this.close(new PortsideError("the tunnel's sidecar has stopped reading"));
    }
  }

  /**
   * Opens a channel, unless the tunnel is full or has ended. Data follows the request at once, with no wait for
   * an answer.
   */
  private open<T extends Channel>(
    request: 'open-tcp' | 'open-udp',
    destination: string,
    make: (link: ChannelLink) => T,
  ): T | undefined {
    const { channels } = this;
    if (!this.isOpen || channels.size >= MAX_CHANNELS) return undefined;
    do this.lastChannel = (this.lastChannel + 1) % FIRST_SIDECAR_CHANNEL;
    while (channels.has(this.lastChannel));
    const number = this.lastChannel;
    const link = this.linkFor(number);
    link.send(request, Buffer.from(destination));
    const channel = make(link);
    channels.set(number, channel);
    return channel;
  }

  /**
   * Carries a socket to a destination. The socket must allow half-open connections, and is reset if the tunnel
   * is full or has ended.
   */
  carry(socket: Socket, destination: string): void {
    if (socket.destroyed) return;
    const channel = this.open('open-tcp', destination, (link) => new TcpChannel(socket, link));
    if (!channel) socket.resetAndDestroy();
  }

  /** Opens a UDP flow. Returns undefined if the tunnel is full or has ended. */
  openFlow(destination: string, handlers: FlowHandlers): UdpChannel | undefined {
    return this.open('open-udp', destination, (link) => new UdpChannel(handlers, link));
  }

  close(reason: unknown = new PortsideError('the tunnel was closed')): void {
    if (!this.isOpen) return;
    this.ending.abort(reason);
    clearInterval(this.heartbeats);
    for (const channel of this.channels.values()) channel.abort();
    this.output.destroy();
  }
}
