import type { ResolvedSpec } from '../kinds/kind';
import type { Session } from '../model/session';
import type { Snapshot } from '../model/snapshot';

interface Kept<Index> {
  index: Index;
  read: Set<Session>;
  lastOthers?: Session[];
}

/**
 * An index of the other sessions, which each step of a plan must consult. One is kept for each Snapshot, so that
 * a session is read once, and not once for each step.
 */
export class SessionIndex<Index> {
  private readonly bySnapshot = new WeakMap<Snapshot, Kept<Index>>();

  constructor(
    private readonly create: () => Index,
    private readonly add: (index: Index, session: Session, snapshot: Snapshot) => void,
  ) {}

  /**
   * Returns the index. It may also hold sessions that other steps have met, so the caller checks each hit
   * against `others`.
   */
  of({ snapshot, others }: ResolvedSpec): Index {
    const kept: Kept<Index> = this.bySnapshot.get(snapshot) ?? {
      index: this.create(),
      read: new Set(),
    };
    this.bySnapshot.set(snapshot, kept);
    // Each port of a step asks again.
    if (kept.lastOthers === others) return kept.index;
    kept.lastOthers = others;
    for (const session of others) {
      if (kept.read.has(session)) continue;
      kept.read.add(session);
      this.add(kept.index, session, snapshot);
    }
    return kept.index;
  }
}

/**
 * Returns a function that gives the other sessions which pass a test. Each session is tested once for each
 * Snapshot.
 */
export function othersThat(
  isOfSort: (session: Session) => boolean,
): (resolved: ResolvedSpec) => Session[] {
  const index = new SessionIndex<Session[]>(
    () => [],
    (found, session) => {
      if (isOfSort(session)) found.push(session);
    },
  );
  return (resolved) => {
    const found = new Set(index.of(resolved));
    return found.size > 0 ? resolved.others.filter((each) => found.has(each)) : [];
  };
}
