import type { Call, Way } from './call';
import type { CallLog } from './call-log';
import { QUIET_MS, type Outcome } from './protocols/protocol';

/** How long a client's bytes wait for an answer before they are shown alone. */
const UNANSWERED_MS = 5000;
/** A stream that never rests is shown in parts of this length. */
const MAX_BURST_MS = 10_000;

export interface ByteCounts {
  sent: number;
  received: number;
}

/** A burst of bytes that no decoder has claimed. It is one call, which ends when the connection rests. */
export class PlainCall {
  readonly counts: ByteCounts = { sent: 0, received: 0 };
  private readonly call: Call;
  private lastTime: number;
  private isAnswered = false;

  /** With `isPushed`, the server speaks first on a connection that was open already. */
  constructor(
    private readonly log: CallLog,
    way: Way,
    time: number,
    isPushed: boolean = false,
  ) {
    this.call = log.begin(way, { protocol: 'tcp', text: 'TCP', isPushed }, time);
    this.lastTime = time;
  }

  add(size: number, isFromClient: boolean, time: number): void {
    this.counts[isFromClient ? 'sent' : 'received'] += size;
    this.isAnswered = !isFromClient;
    this.lastTime = time;
  }

  /** `isExpecting` says that a decoder awaits the rest of an answer. */
  isOver(now: number, isExpecting: boolean): boolean {
    const patience = this.isAnswered && !isExpecting ? QUIET_MS : UNANSWERED_MS;
    return now - this.lastTime >= patience || now - this.call.startTime >= MAX_BURST_MS;
  }

  /** Reports the call. Unless `outcome` says otherwise, it has ended with its last byte. */
  end(outcome?: Partial<Outcome>, { sent, received }: ByteCounts = this.counts): void {
    const status =
      outcome?.error && sent + received === 0
        ? undefined
        : `${sent} B sent, ${received} B received`;
    this.log.end(this.call, { time: this.lastTime, status, ...outcome });
  }

  /** A decoder has claimed the bytes that came after `before`, which are all that remains of this call. */
  shrinkTo(before: ByteCounts): void {
    const { sent, received } = before;
    if (sent + received === 0) return this.log.cancel(this.call);
    const isAnswer = sent === 0 && this.call.request.isPushed;
    const status = `${received} B received, for a call whose start was not seen`;
    this.end(isAnswer ? { status } : undefined, before);
  }
}
