import type { Call, EndedCall, Way } from './call';
import { Causes } from './causes';
import type { Outcome, Request } from './protocols/protocol';

/** How long a request that has ended waits for the calls below it, some of which show their end only by a silence. */
const GRACE_MS = 150;
/** Past this depth a call stands by itself, since services that call each other in turn can go on for ever. */
const MAX_DEPTH = 50;

/** Gives each call its id and its parent, and reports it once it has ended, after the calls below it. */
export class CallLog {
  private readonly causes = new Causes();
  /** The requests that have ended, and wait for their children. */
  private readonly waiting = new Set<EndedCall>();
  private lastId = 0;

  constructor(
    private readonly shows: (way: Way) => boolean,
    private readonly onCall: (call: EndedCall) => void,
  ) {}

  begin(ofConnection: Way, request: Request, time: number): Call {
    const way = ofConnection.onwards?.(request.host, time) ?? ofConnection;
    const cause = request.isPushed ? undefined : this.causes.causeOf(way.from, request.traceId);
    const hasManyCauses = !cause && !request.isPushed && this.causes.hasSeveralOpen(way.from);
    const nearest = cause?.isShown ? cause : cause?.parent;
    const parent = nearest && nearest.depth < MAX_DEPTH ? nearest : undefined;
    const call: Call = {
      id: ++this.lastId,
      way,
      request,
      startTime: request.startTime ?? time,
      outcome: undefined,
      isShown: !way.onwards && this.shows(way),
      hasManyCauses,
      parent,
      root: parent?.root ?? parent,
      depth: parent ? parent.depth + 1 : 0,
      openChildren: 0,
      isHeld: false,
      heldBelow: 0,
      isReported: false,
    };
    if (parent) parent.openChildren++;
    this.causes.addRequest(call);
    return call;
  }

  /** The request can cause no more calls, though it has not ended. */
  answered(call: Call): void {
    this.causes.removeRequest(call);
  }

  private setHeld(call: Call, isHeld: boolean): void {
    if (call.isHeld === isHeld) return;
    call.isHeld = isHeld;
    for (let above = call.parent; above; above = above.parent) above.heldBelow += isHeld ? 1 : -1;
  }

  /** The call has ended, but `end` or `cancel` will come later. The requests above it wait for that. */
  hold(call: Call): void {
    this.answered(call);
    this.setHeld(call, true);
  }

  end(call: Call, outcome: Outcome): void {
    this.answered(call);
    this.setHeld(call, false);
    const ended = Object.assign(call, { outcome });
    if (call.openChildren > 0) this.waiting.add(ended);
    else this.report(ended);
  }

  /** Forgets a call that turned out to be something else. */
  cancel(call: Call): void {
    this.answered(call);
    this.setHeld(call, false);
    this.leaveParent(call);
  }

  private leaveParent({ parent }: Call): void {
    if (!parent || --parent.openChildren > 0) return;
    const { outcome } = parent;
    if (outcome && !parent.isReported) this.report(Object.assign(parent, { outcome }));
  }

  private report(call: EndedCall): void {
    this.waiting.delete(call);
    call.isReported = true;
    if (call.isShown) this.onCall(call);
    this.leaveParent(call);
  }

  /** Reports the requests whose children outlast them. */
  wait(now: number): void {
    for (const call of this.waiting) {
      if (call.heldBelow === 0 && now - call.outcome.time >= GRACE_MS) this.report(call);
    }
  }
}
