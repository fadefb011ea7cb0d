import { Attempt } from './attempt';
import type { Way } from './call';
import type { CallLog } from './call-log';
import { PlainCall, type ByteCounts } from './plain-tcp';
import { PROTOCOLS } from './protocols';
import { QUIET_MS, type Keeps, type Outcome } from './protocols/protocol';

/** How long a new connection waits to be accepted before it counts as failed. Linux has asked twice by then. */
const ACCEPT_MS = 2500;
/** A decoder that began within a message may wait long for the end of it, so a second may begin beside it. */
const MAX_ATTEMPTS = 2;

/** One reading of which end of a connection is the client. */
export interface Side {
  /** The client's address and port, as the packets have them. */
  client: string;
  way: Way;
}

/**
 * Turns one connection into calls. At its start, and at each turn of the client's, every decoder tries to read it,
 * until one is recognised. What none of them reads is plain TCP.
 */
export class Flow {
  /** The attempts under way, each with the plain bytes that came before it. */
  private readonly attempts = new Map<Attempt, ByteCounts>();
  private reader: Attempt | undefined;
  private plain: PlainCall | undefined;
  /** When the client asked for the connection, as long as the server has not accepted it. */
  private askedAt: number | undefined;
  /** The connection began within the trace, and nobody has spoken yet. */
  private isFresh = false;
  private hasClientSpoken = false;
  private lastSender: string | undefined;
  private lastTime = -Infinity;

  /** `sides` has a second reading if the connection is older than the trace, and its ports do not tell. */
  constructor(
    private readonly log: CallLog,
    private readonly keeps: Keeps,
    private sides: [Side, ...Side[]],
  ) {}

  get heldBytes(): number {
    let size = this.reader?.heldBytes ?? 0;
    for (const attempt of this.attempts.keys()) size += attempt.heldBytes;
    return size;
  }

  open(time: number): void {
    this.isFresh = true;
    this.askedAt = time;
    this.plain = new PlainCall(this.log, this.sides[0].way, time);
  }

  accept(): void {
    this.askedAt = undefined;
  }

  private startAttempts(sender: string, byte: number, before: ByteCounts): void {
    const { log, keeps } = this;
    const isJoined = !this.isFresh;
    const running = [...this.attempts.keys()];
    for (const { client, way } of this.sides) {
      const isFromClient = sender === client;
      if (!isFromClient && this.hasClientSpoken) continue;
      for (const protocol of PROTOCOLS) {
        if (!protocol.mayBegin(byte, isFromClient, isJoined)) continue;
        const same = running.filter(
          ({ options }) => options.protocol === protocol && options.way === way,
        );
        if (same.length >= MAX_ATTEMPTS || same.some(({ hasCalls }) => hasCalls)) continue;
        const attempt = new Attempt({ log, keeps, protocol, way, client, isJoined });
        this.attempts.set(attempt, { ...before });
      }
    }
  }

  private abandonAttempts(time: number): void {
    for (const attempt of this.attempts.keys()) attempt.abandon(time);
    this.attempts.clear();
  }

  /** Hands the connection to the first attempt that is recognised, if there is one. */
  private chooseReader(time: number): void {
    for (const [attempt, before] of this.attempts) {
      if (!attempt.isRecognised) continue;
      const { client, way } = attempt.options;
      this.reader = attempt;
      this.sides = [{ client, way }];
      this.attempts.delete(attempt);
      this.abandonAttempts(time);
      this.plain?.shrinkTo(before);
      this.plain = undefined;
      return;
    }
  }

  private addPlain(sender: string, size: number, time: number): PlainCall {
    const [{ client, way }] = this.sides;
    this.plain ??= new PlainCall(this.log, way, time, sender !== client);
    this.plain.add(size, sender === client, time);
    return this.plain;
  }

  private search(sender: string, data: Buffer, time: number, isNewTurn: boolean): void {
    const before = this.plain?.counts ?? { sent: 0, received: 0 };
    if (isNewTurn) this.startAttempts(sender, data.readUInt8(), before);
    this.addPlain(sender, data.length, time);
    for (const attempt of this.attempts.keys()) {
      if (attempt.read({ data, isFromClient: sender === attempt.options.client, time })) continue;
      attempt.abandon(time);
      this.attempts.delete(attempt);
    }
    this.chooseReader(time);
  }

  private passTurn(sender: string, time: number): void {
    for (const attempt of this.reader ? [this.reader] : this.attempts.keys()) {
      if (sender === attempt.options.client) attempt.turn();
    }
    this.chooseReader(time);
  }

  read(sender: string, data: Buffer, time: number): void {
    this.askedAt = undefined;
    this.wait(time);
    const hasChanged = sender !== this.lastSender;
    if (hasChanged) this.passTurn(sender, time);
    const { reader } = this;
    if (!reader) {
      this.search(sender, data, time, hasChanged || time - this.lastTime >= QUIET_MS);
    } else if (!reader.read({ data, isFromClient: sender === reader.options.client, time })) {
      this.giveUp(time);
      this.addPlain(sender, data.length, time);
    }
    this.isFresh = false;
    this.hasClientSpoken ||= sender === this.sides[0].client;
    this.lastSender = sender;
    this.lastTime = time;
  }

  /** Stops decoding until the client's next turn, as when bytes are missing or a decoder holds too much. */
  giveUp(time: number): void {
    this.reader?.abandon(time);
    this.reader = undefined;
    this.isFresh = false;
    this.abandonAttempts(time);
  }

  /** Chooses among the attempts with the evidence that there is, and reports the plain bytes if none will do. */
  private settle(time: number, outcome?: Partial<Outcome>): void {
    for (const attempt of this.attempts.keys()) attempt.settle();
    this.chooseReader(time);
    this.abandonAttempts(time);
    this.plain?.end(outcome);
    this.plain = undefined;
  }

  /** Says that nothing has passed until `now`. Returns whether the flow wants to hear of more silence. */
  wait(now: number): boolean {
    if (this.askedAt !== undefined) {
      const isOverdue = now - this.askedAt >= ACCEPT_MS;
      if (isOverdue) this.finish('closed', now, 'no answer');
      return !isOverdue;
    }
    const silence = now - this.lastTime;
    let isExpecting = false;
    for (const attempt of this.attempts.keys()) {
      attempt.wait(now, silence);
      isExpecting ||= attempt.hasCalls;
    }
    this.chooseReader(now);
    // A pool opens connections long before it uses them, which is no call.
    if (this.isFresh && this.plain?.isOver(now, false)) {
      this.plain.shrinkTo(this.plain.counts);
      this.plain = undefined;
    }
    if (this.plain?.isOver(now, isExpecting)) this.settle(now);
    return (this.reader?.wait(now, silence) ?? false) || this.plain !== undefined;
  }

  /** Ends the open calls, since no answer can come any more. `error` is why, unless the trace has stopped. */
  finish(cause: 'closed' | 'stopped', time: number, error?: string): void {
    const outcome: Outcome = cause === 'closed' ? { time, error } : { time, note: 'unfinished' };
    const wasAccepted = this.askedAt === undefined;
    this.askedAt = undefined;
    this.settle(time, wasAccepted ? undefined : outcome);
    this.reader?.finish(cause, outcome);
    this.reader = undefined;
  }

  close(sender: string, time: number): void {
    const [{ client }, other] = this.sides;
    // A client that has closed may still get its answer.
    if (sender !== client && !other) {
      this.finish('closed', time, 'the server closed with no answer');
    }
  }

  reset(time: number): void {
    const error = this.askedAt === undefined ? 'the connection was reset' : 'refused';
    this.finish('closed', time, error);
  }
}
