/** The most that is kept of one message. The rest is skipped, so a large row or value takes no memory. */
export const MAX_MESSAGE_BYTES = 64 * 1024;

export interface Framing {
  headerSize: number;
  /** Returns the size of the message whose header is at `at`, with that header. Throws if the header is invalid. */
  sizeOf(bytes: Buffer, at: number): number;
}

/** Gets the start of a message, and the size of the whole. Returns true if what follows is another protocol. */
type OnMessage = (message: Buffer, size: number) => boolean | undefined;

/** Splits one direction of a connection into messages that each begin with their length. */
export class Framer {
  /** The header or the message that is being gathered from several pieces. */
  private kept: Buffer | undefined;
  private received = 0;
  /** The size of that message, once its header is whole. */
  private size: number | undefined;

  constructor(public framing: Framing) {}

  get isBetweenMessages(): boolean {
    return this.kept === undefined;
  }

  get heldBytes(): number {
    return this.kept?.length ?? 0;
  }

  /** Adds to the unfinished message, and returns how many bytes it took. */
  private gather(data: Buffer, at: number): number {
    const { headerSize } = this.framing;
    const kept = (this.kept ??= Buffer.alloc(headerSize));
    const taken = Math.min((this.size ?? headerSize) - this.received, data.length - at);
    if (this.received < kept.length) data.copy(kept, this.received, at, at + taken);
    this.received += taken;
    if (this.size === undefined && this.received === headerSize) {
      this.size = this.framing.sizeOf(kept, 0);
      this.kept = Buffer.concat([kept], Math.min(this.size, MAX_MESSAGE_BYTES));
    }
    return taken;
  }

  /** Passes on each message that `data` completes. Returns the bytes that follow a change of protocol, if there was one. */
  read(data: Buffer, onMessage: OnMessage): Buffer | undefined {
    for (let at = 0; at < data.length;) {
      const hasHeader = !this.kept && data.length - at >= this.framing.headerSize;
      let size = hasHeader ? this.framing.sizeOf(data, at) : Infinity;
      let message: Buffer;
      if (at + size <= data.length) {
        message = data.subarray(at, at + Math.min(size, MAX_MESSAGE_BYTES));
        at += size;
      } else {
        at += this.gather(data, at);
        if (!this.kept || this.received !== this.size) continue;
        message = this.kept;
        size = this.size;
        this.kept = this.size = undefined;
        this.received = 0;
      }
      if (onMessage(message, size)) return data.subarray(at);
    }
    return undefined;
  }
}
