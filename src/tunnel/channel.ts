import type { Frame, FrameType } from './frames';

/** One TCP connection or one UDP flow in a tunnel. */
export interface Channel {
  /** Takes a frame from the sidecar. Throws if the frame breaks the protocol. */
  receive(frame: Frame): void;
  /** Called when the stream has room again. */
  resume?(): void;
  /** Whether the channel has read from its socket since the last call, or has bytes that it could not send yet. */
  hasBeenSending?(): boolean;
  /** Called when the sidecar has reset the channel, or the tunnel has ended. */
  abort(): void;
}

/** What a tunnel offers one of its channels. */
export interface ChannelLink {
  send(type: FrameType, payload?: Buffer): void;
  /** Whether the stream's backlog is too long to take more traffic. */
  isCongested(): boolean;
  /**
   * Adds to the count of bytes that wait for slow clients, or subtracts with a negative size. Returns false past
   * the limit.
   */
  countWaiting(size: number): boolean;
  /** Makes the tunnel forget the channel. */
  release(): void;
  /** Ends the whole tunnel. */
  fail(error: unknown): void;
}
