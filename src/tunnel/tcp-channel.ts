import type { Socket } from 'node:net';
import type { Channel, ChannelLink } from './channel';
import { BadFrameError, MAX_DATA_SIZE, NO_BYTES, WINDOW, type Frame } from './frames';
import { resetSocket } from './reset-socket';

/** The bytes that Node needs for each pending write, so that many small writes count for what they cost. */
export const WRITE_OVERHEAD = 256;

/** Carries one socket of this machine. Each direction has its own window and its own end. */
export class TcpChannel implements Channel {
  private unsent = NO_BYTES;
  /** How much more the sidecar has room for. */
  private credit = WINDOW;
  /** How much more the sidecar may send. */
  private allowance = WINDOW;
  /** What the socket has taken since credit was last given. */
  private delivered = 0;
  private hasSentEnd = false;
  private hasReceivedEnd = false;
  private isReleased = false;
  private hasRead = false;

  constructor(
    private readonly socket: Socket,
    private readonly link: ChannelLink,
  ) {
    socket.on('data', (chunk: Buffer) => {
      this.hasRead = true;
      this.unsent = this.unsent.length > 0 ? Buffer.concat([this.unsent, chunk]) : chunk;
      this.resume();
    });
    socket.on('end', () => this.resume());
    socket.on('error', () => undefined);
    socket.on('close', (hadError) => {
      // A socket that has ended both ways may still have bytes that wait for credit.
      if (hadError || !socket.readableEnded || !this.hasReceivedEnd) this.reset();
    });
    this.resume();
  }

  resume(): void {
    const { socket, link } = this;
    if (this.isReleased || this.hasSentEnd) return;
    while (this.unsent.length > 0 && this.credit > 0 && !link.isCongested()) {
      const piece = this.unsent.subarray(0, Math.min(this.credit, MAX_DATA_SIZE));
      this.unsent = this.unsent.subarray(piece.length);
      this.credit -= piece.length;
      link.send('data', piece);
    }
    if (this.unsent.length > 0) {
      socket.pause();
    } else if (socket.readableEnded) {
      this.hasSentEnd = true;
      link.send('end');
      if (this.hasReceivedEnd) this.release();
    } else {
      socket.resume();
    }
  }

  hasBeenSending(): boolean {
    const { hasRead } = this;
    this.hasRead = false;
    return hasRead || this.unsent.length > 0;
  }

  receive({ type, payload }: Frame): void {
    if (type === 'credit') {
      this.credit += payload.readUInt32LE();
      if (this.credit > WINDOW) throw new BadFrameError('it gives credit for more than was sent');
      this.resume();
    } else if (type === 'datagram' || this.hasReceivedEnd) {
      throw new BadFrameError(`${type} does not belong to this connection`);
    } else if (type === 'data') {
      this.deliver(payload);
    } else {
      this.hasReceivedEnd = true;
      this.socket.end();
      if (this.hasSentEnd) this.release();
    }
  }

  private deliver(payload: Buffer): void {
    const { socket, link } = this;
    this.allowance -= payload.length;
    if (this.allowance < 0) throw new BadFrameError('it has more data than was allowed');
    const cost = payload.length + WRITE_OVERHEAD;
    const hasRoom = link.countWaiting(cost);
    const mustWait = socket.writableLength > 0;
    // A piece that waits would keep the whole chunk that it came in alive.
    socket.write(mustWait ? Buffer.from(payload) : payload, () => {
      link.countWaiting(-cost);
      this.giveCredit(payload.length);
    });
    if (mustWait && !hasRoom) this.reset();
  }

  private giveCredit(size: number): void {
    this.delivered += size;
    if (this.delivered < WINDOW / 4 || this.isReleased) return;
    const payload = Buffer.allocUnsafe(4);
    payload.writeUInt32LE(this.delivered);
    this.allowance += this.delivered;
    this.delivered = 0;
    this.link.send('credit', payload);
  }

  private release(): void {
    this.isReleased = true;
    this.link.release();
  }

  private reset(): void {
    if (this.isReleased) return;
    this.link.send('reset');
    this.release();
    resetSocket(this.socket);
  }

  abort(): void {
    this.release();
    // A server that has answered in full may hang up on what the client still sends.
    if (this.hasReceivedEnd) this.socket.destroySoon();
    else resetSocket(this.socket);
  }
}
