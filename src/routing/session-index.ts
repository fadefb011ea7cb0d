import type { ResolvedSpec } from '../kinds/kind';
import type { Session } from '../model/session';
import type { Snapshot } from '../model/snapshot';

/**
 * Each step of a plan must know something of all the other sessions. An index of that is kept for each
 * Snapshot, so that a session is read once, and not once for each step.
 */
export class SessionIndex<Index> {
  private readonly bySnapshot = new WeakMap<Snapshot, { index: Index; read: Set<Session> }>();

  constructor(
    private readonly create: () => Index,
    private readonly add: (index: Index, session: Session, snapshot: Snapshot) => void,
  ) {}

  /** The index may also hold sessions that other steps have met, so the caller checks each hit against `others`. */
  of({ snapshot, others }: ResolvedSpec): Index {
    const kept = this.bySnapshot.get(snapshot) ?? { index: this.create(), read: new Set() };
    this.bySnapshot.set(snapshot, kept);
    for (const session of others) {
      if (kept.read.has(session)) continue;
      kept.read.add(session);
      this.add(kept.index, session, snapshot);
    }
    return kept.index;
  }
}
