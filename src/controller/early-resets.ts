// A repair resets its session's lost connections while it starts the new sidecars. When a whole project restarts,
// so many containers start that the resets would come last, and peers wait for those. So then they go first.
import { withoutAbort, type Context } from '../docker/context';
import { containerIds } from '../model/session';
import type { Listing } from '../model/snapshot';
import { disconnectedSidecars } from '../reconcile/plan/health';
import { idOf, type Step } from '../reconcile/plan/steps';
import { stopSidecars } from '../resets/stop-sidecars';
import { withLock } from '../state/locks';
import { mapLimited } from '../util/collections';

/** So many repairs at once leave the engine time for their resets. */
const FEW_REPAIRS = 2;

/** The ids of the sidecars to stop, for each session's step. */
export type Resets = Map<Step, string[]>;

export class EarlyResets {
  /** The sidecars that still ran after a try. Their session's repair deals with them, and reports a failure. */
  private tried = new Set<string>();

  constructor(private readonly context: Context) {}

  /** Picks the steps whose resets go first. `underWay` counts the repairs that have begun already. */
  choose(steps: Step[], listing: Listing, underWay: number): Resets {
    const all = steps.flatMap((step): [Step, string[]][] => {
      const { action, current, waitsFor } = step;
      const lost =
        action === 'mend' && !waitsFor && current ? disconnectedSidecars(current, listing) : [];
      return lost.length > 0 ? [[step, containerIds(lost)]] : [];
    });
    const untried = all.filter(([, ids]) => !ids.some((id) => this.tried.has(id)));
    const chosen = steps.length + underWay > FEW_REPAIRS ? untried : [];
    const earlier = underWay > 0 ? this.tried : [];
    this.tried = new Set([...earlier, ...chosen.flatMap(([, ids]) => ids)]);
    return new Map(chosen);
  }

  async perform(resets: Resets): Promise<void> {
    const { context } = this;
    await mapLimited([...resets], ([step, ids]) =>
      withLock(context, idOf(step), () => stopSidecars(withoutAbort(context), ids)).catch(
        () => undefined,
      ),
    );
  }
}
