import type { Frame, FrameType } from './frames';

/** One TCP connection or one UDP flow in a tunnel. */
export interface Channel {
  /** Takes a frame from the sidecar. It throws if the frame breaks the rules. */
  receive(frame: Frame): void;
  /** The stream has room again. */
  resume?(): void;
  /** Whether it has read from its socket since this was last asked, or has bytes that it could not send yet. */
  hasBeenSending?(): boolean;
  /** The sidecar has reset it, or the tunnel has ended. */
  abort(): void;
}

/** What a tunnel offers one of its channels. */
export interface ChannelLink {
  send(type: FrameType, payload?: Buffer): void;
  /** Whether the stream's backlog is too long to take more traffic. */
  isCongested(): boolean;
  /** Counts bytes that wait for a slow client, or with a negative size that no longer do. False past the limit. */
  countWaiting(size: number): boolean;
  /** Makes the tunnel forget the channel. */
  release(): void;
  /** Ends the whole tunnel. */
  fail(error: unknown): void;
}
