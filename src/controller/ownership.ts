// A command's own process, controllers and keepers may all see that a session needs a repair. They agree on its
// owner without communicating, since each ranks the same processes in the same way.
import type { Context } from '../docker/context';
import type { Session } from '../model/session';
import { idOf, type Step } from '../reconcile/plan/steps';
import type { ReadChanges } from '../state/locks';
import { hasLink } from '../transports';
import { filterAsync } from '../util/collections';
import { Candidates, SELF, type Candidate, type Role } from './candidates';

type Repair = Step & { current: Session };

/** How long a repair may be due, with nobody at work on it, before the next process takes over. */
const TAKEOVER_MS = { running: 10_000, unseen: 5000 };
/** The engine sends no event when a lock is released. */
const RECHECK_MS = 250;

/**
 * Whether a step is a repair, and so has an owner. A change that a file or a label asks for is made by its
 * reader, and a killed command is undone by any loop that sees it.
 */
function isRepair(step: Step): step is Repair {
  const { action, declaration } = step;
  const followsService = action === 'replace' && declaration.source === 'connect';
  return action === 'mend' || action === 'check' || followsService;
}

/** Tells one loop which repairs are its own. */
export class Ownership {
  /** The sessions whose repairs or checks were left to their owners at the last pass. */
  private leftToOthers: Session[] = [];
  /** Since when each of those repairs has been due, with nobody at work on it. */
  private dueSince = new Map<string, number>();
  /** The unseen owners that have left a repair undone. They have most likely died, and are not waited for again. */
  private readonly overtaken = new Set<Candidate['id']>();

  constructor(
    private readonly context: Context,
    private readonly role: Role,
    private readonly env: NodeJS.ProcessEnv,
    private readonly wakeIn: (delayMs: number) => void,
  ) {}

  /** Returns the session's owner: the first process in line that is not taken to be gone. */
  private async ownerOf(session: Session, candidates: Candidates): Promise<Candidate> {
    if (this.role === 'process' && hasLink(session)) return SELF;
    for await (const candidate of candidates.of(session)) {
      if (candidate.state !== 'gone' && !this.overtaken.has(candidate.id)) return candidate;
    }
    return SELF;
  }

  /** Whether another owner has left a repair undone for too long. `since` is when it became due. */
  private takesOver(step: Repair, owner: Candidate, since: number): boolean {
    const isCheck = step.action === 'check';
    const mayBeDead = owner.state === 'unseen' && !step.current.origin.attached;
    // A check is always due, so it does not show that an owner has stalled.
    if (isCheck && !mayBeDead) return false;
    const delay = since + TAKEOVER_MS[owner.state === 'unseen' ? 'unseen' : 'running'] - Date.now();
    this.wakeIn(Math.max(delay, RECHECK_MS));
    if (delay > 0) this.dueSince.set(idOf(step), since);
    else if (mayBeDead && !isCheck) this.overtaken.add(owner.id);
    return delay <= 0;
  }

  /** Returns the steps that this loop may take now, and sets the timer for repairs that it may have to take over. */
  async select(steps: Step[], readChanges: ReadChanges): Promise<Step[]> {
    const repairs = steps.filter(isRepair);
    const inChange = repairs.length > 0 ? await readChanges() : new Set();
    const candidates = new Candidates(this.context, this.role, this.env);
    const wasDue = this.dueSince;
    this.dueSince = new Map();
    this.leftToOthers = [];
    const left = await filterAsync(repairs, async (step) => {
      // A session looks broken in the middle of a change, and its lock would only be taken to find it sound.
      if (inChange.has(idOf(step))) {
        this.wakeIn(RECHECK_MS);
        return true;
      }
      const owner = await this.ownerOf(step.current, candidates);
      if (owner.state === 'self') return false;
      this.leftToOthers.push(step.current);
      return !this.takesOver(step, owner, wasDue.get(idOf(step)) ?? Date.now());
    });
    const isLeft = new Set<Step>(left);
    return steps.filter((step) => !isLeft.has(step));
  }

  /** Whether a session that was left to its owner has since become this loop's. The engine sends no event for that. */
  async hasInherited(): Promise<boolean> {
    const candidates = new Candidates(this.context, this.role, this.env);
    const isOwn = async (session: Session): Promise<boolean> =>
      (await this.ownerOf(session, candidates)).state === 'self';
    return (await filterAsync(this.leftToOthers, isOwn)).length > 0;
  }
}
