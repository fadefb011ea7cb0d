import { durationOf, type Call, type EndedCall } from './call';
import { CALL_BYTES } from './protocols/protocol';

/** How long calls wait for a request that stays open, such as a stream, before they are shown without it. */
const MAX_WAIT_MS = 10_000;
/** The most that one request holds back. Past it, its calls are shown, or the further ones dropped if it is not chosen. */
const MAX_HELD_BYTES = 4 << 20;

export interface Selection {
  slowMs?: number;
  failed?: boolean;
  /** A request's calls come together when it has ended, and not each at its own end. */
  isGrouped?: boolean;
}

/** A request with all the calls below it. */
interface Tree {
  held: EndedCall[];
  heldBytes: number;
  heldSince: number;
  isChosen: boolean;
  dropped: number;
}

function sizeOf({ request: { text, parameters, http } }: Call): number {
  const head = http ? CALL_BYTES + 2 * http.exchange.request.head.length : 0;
  const kept = (http?.bodies?.keptBytes ?? 0) + (parameters?.join('').length ?? 0);
  return CALL_BYTES + text.length + head + kept;
}

/** Holds back the calls of each request, until it is known whether the request is to be shown. */
export class Requests {
  /** How many calls of the chosen requests could not be held until their request was chosen. */
  dropped = 0;
  /** A tree lives for as long as a call can still be added to it. */
  private readonly trees = new WeakMap<Call, Tree>();
  /** The chosen trees that wait for their request to end. */
  private readonly waiting = new Set<Tree>();
  private released: EndedCall[] = [];

  constructor(private readonly selection: Selection) {}

  private isWanted(call: EndedCall): boolean {
    const { slowMs, failed } = this.selection;
    if (slowMs === undefined && !failed) return true;
    const isSlow = slowMs !== undefined && durationOf(call) >= slowMs;
    return isSlow || (Boolean(failed) && call.outcome.error !== undefined);
  }

  private release(tree: Tree): void {
    for (const call of tree.held) this.released.push(call);
    this.dropped += tree.dropped;
    Object.assign(tree, { held: [], heldBytes: 0, dropped: 0 });
    this.waiting.delete(tree);
  }

  add(call: EndedCall): void {
    const root = call.root ?? call;
    const isWanted = this.isWanted(call);
    let tree = this.trees.get(root);
    // Most calls stand alone, and need no tree.
    if (!tree && call === root && !call.request.canCause) {
      if (isWanted) this.released.push(call);
      return;
    }
    tree ??= { held: [], heldBytes: 0, heldSince: 0, isChosen: false, dropped: 0 };
    this.trees.set(root, tree);
    tree.isChosen ||= isWanted;
    const isFull = tree.heldBytes > MAX_HELD_BYTES;
    if (isFull && !tree.isChosen && call !== root) {
      tree.dropped++;
      return;
    }
    if (tree.held.push(call) === 1) tree.heldSince = call.outcome.time;
    tree.heldBytes += sizeOf(call);
    if (!tree.isChosen) return;
    if (root.isReported || isFull || !this.selection.isGrouped) this.release(tree);
    else this.waiting.add(tree);
  }

  /** Returns the calls that are ready to be shown. */
  take(now: number): EndedCall[] {
    for (const tree of this.waiting) if (now - tree.heldSince >= MAX_WAIT_MS) this.release(tree);
    const { released } = this;
    this.released = [];
    return released;
  }
}
