import type { Call, Way } from './call';
import type { CallLog } from './call-log';
import {
  CALL_BYTES,
  QUIET_MS,
  UNREADABLE,
  type Calls,
  type Decoder,
  type Keeps,
  type Outcome,
  type Piece,
  type Protocol,
  type Request,
} from './protocols/protocol';

/** A connection that never rests is taken to be this protocol after so many calls. */
const CALLS_TO_RECOGNISE = 3;
/** A connection that never rests is taken to be in step after so many turns with no answer left over, or this long. */
const IN_STEP = { turns: 16, ms: 150 };
/** Past these, the calls that wait for proof are reported with their answers unknown. */
const MAX_HELD = { calls: 1000, ms: 5000 };

export interface AttemptOptions {
  log: CallLog;
  keeps: Keeps;
  protocol: Protocol;
  way: Way;
  /** The client's address and port, as the packets have them. */
  client: string;
  isJoined: boolean;
}

/**
 * One decoder's try at a connection. Its calls are held back until two things are proved. The attempt is recognised
 * when the bytes are surely its protocol. It is in step when its answers surely belong to its requests, and not to
 * ones that were sent before it began.
 */
export class Attempt implements Calls {
  isRecognised = false;
  private isInStep: boolean;
  private readonly decoder: Decoder;
  private readonly open = new Map<Request, Call>();
  private held: [Call, Outcome][] = [];
  private heldSize = 0;
  private idleTurns = 0;
  private time = 0;
  private firstTime: number | undefined;

  constructor(readonly options: AttemptOptions) {
    const { protocol, keeps, isJoined } = options;
    this.isInStep = !isJoined;
    this.decoder = protocol.decoder({ calls: this, keeps, isJoined });
  }

  get heldBytes(): number {
    return this.decoder.heldBytes + this.heldSize;
  }

  get hasCalls(): boolean {
    return this.open.size + this.held.length > 0;
  }

  begin(request: Request): void {
    this.open.set(request, this.options.log.begin(this.options.way, request, this.time));
  }

  answered(request: Request): void {
    const call = this.open.get(request);
    if (call) this.options.log.answered(call);
  }

  end(request: Request, outcome: Outcome): void {
    const { log } = this.options;
    const call = this.open.get(request);
    if (!call) return;
    this.open.delete(request);
    if (this.isRecognised && this.isInStep) return log.end(call, outcome);
    log.hold(call);
    this.held.push([call, outcome]);
    this.heldSize += CALL_BYTES + request.text.length + (request.http?.bodies?.keptBytes ?? 0);
  }

  private release(areAnswersKnown: boolean): void {
    for (const [call, outcome] of this.held) {
      const unknown = { time: outcome.time, note: 'answer unknown' } as const;
      this.options.log.end(call, areAnswersKnown ? outcome : unknown);
    }
    this.held = [];
    this.heldSize = 0;
  }

  private releaseIfProved(): void {
    if (!this.isRecognised || this.held.length === 0) return;
    const age = this.time - (this.held[0]?.[1].time ?? 0);
    if (this.isInStep) this.release(true);
    else if (this.held.length > MAX_HELD.calls || age > MAX_HELD.ms) this.release(false);
  }

  /** Returns false if the decoder cannot read the piece. The attempt must then be abandoned. */
  read(piece: Piece): boolean {
    const { decoder } = this;
    this.time = piece.time;
    this.firstTime ??= piece.time;
    try {
      decoder.read(piece);
    } catch (error) {
      if (error !== UNREADABLE) throw error;
      return false;
    } finally {
      this.isRecognised ||= decoder.isCertain;
    }
    this.isRecognised ||= this.held.length >= CALLS_TO_RECOGNISE && !decoder.isIdle;
    this.releaseIfProved();
    return true;
  }

  /** The client speaks again after the server. */
  turn(): void {
    const { decoder } = this;
    if (!decoder.isIdle) return;
    this.isRecognised ||= decoder.isPlausible;
    const age = this.time - (this.firstTime ?? this.time);
    this.isInStep ||= ++this.idleTurns >= IN_STEP.turns || age >= IN_STEP.ms;
    this.releaseIfProved();
  }

  /** Nothing has passed since the last piece. Returns whether the attempt wants to hear of more silence. */
  wait(now: number, silence: number): boolean {
    const { decoder } = this;
    const age = now - (this.held[0]?.[1].time ?? now);
    if (decoder.isIdle && (silence >= QUIET_MS || age >= IN_STEP.ms)) {
      this.isRecognised ||= decoder.isPlausible;
      this.isInStep = true;
    }
    this.time = now;
    const isWaiting = decoder.wait?.(now) ?? false;
    this.releaseIfProved();
    return isWaiting || this.held.length > 0;
  }

  /** No more evidence will come in time, so well-formed requests must do. */
  settle(): void {
    this.isRecognised ||= this.decoder.isPlausible;
  }

  /** Ends the attempt, as the connection or the trace ends. The calls that are still open get `outcome`. */
  finish(cause: 'closed' | 'stopped', outcome: Outcome): void {
    this.isInStep ||= this.decoder.isIdle;
    this.time = outcome.time;
    this.decoder.finish?.(cause, outcome.time);
    this.release(this.isInStep);
    this.endOpen(outcome);
  }

  private endOpen(outcome: Outcome): void {
    for (const call of this.open.values()) this.options.log.end(call, outcome);
    this.open.clear();
  }

  /** Gives the connection up. Calls that were surely made are reported, and the others are forgotten. */
  abandon(time: number): void {
    if (this.isRecognised) {
      this.release(this.isInStep);
      return this.endOpen({ time, note: 'answer unknown' });
    }
    for (const call of [...this.open.values(), ...this.held.map(([each]) => each)]) {
      this.options.log.cancel(call);
    }
  }
}
