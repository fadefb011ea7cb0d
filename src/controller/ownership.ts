// A command's own process, controllers and keepers may all see that a session needs a repair. They agree on its
// owner without communicating, since each ranks the same processes in the same way.
import type { Context } from '../docker/context';
import { holderState, parseHolder } from '../docker/holder';
import { isSuspended } from '../machine/processes';
import type { Session } from '../model/session';
import { makerHolder } from '../reconcile/observe/orphans';
import { idOf, type Step } from '../reconcile/plan/steps';
import { listControllers, WHOLE_ENGINE } from '../state/claims';
import { stateFolderId } from '../state/folders';
import { findKeeper } from '../state/keeper-record';
import { idsInChange } from '../state/locks';
import { hasLink } from '../transports';
import { filterAsync } from '../util/collections';

/** What runs a loop: a command or a program for its own sessions, a controller, or a keeper. */
export type Role = 'process' | 'controller' | 'keeper';

type Repair = Step & { current: Session };

/** A process that could repair a session, as this one sees it. */
interface Candidate {
  /** `unseen` is a process that cannot be checked from here. `gone` is one that is dead or suspended. */
  state: 'self' | 'running' | 'unseen' | 'gone';
  /** Its holder, or for another user's keeper the id of that user's state folder. */
  id?: string;
}

/** How long a repair may be due, with nobody at work on it, before the next process takes over. */
const TAKEOVER_MS = { running: 10_000, unseen: 5000 };
/** The engine sends no event when a lock is released. */
const RECHECK_MS = 250;
const SELF: Candidate = { state: 'self' };

async function lookAt({ engine }: Context, id: string | undefined): Promise<Candidate> {
  const state = id ? await holderState(engine, id) : 'dead';
  if (state === 'self') return SELF;
  if (state === 'unknown') return { state: 'unseen', id };
  const isGone = state === 'dead' || (await isSuspended(parseHolder(id ?? '')));
  return { state: isGone ? 'gone' : 'running', id };
}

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
  private inChangeBefore = new Set<string>();
  /** The unseen owners that have left a repair undone. They have most likely died, and are not waited for again. */
  private readonly overtaken = new Set<Candidate['id']>();

  constructor(
    private readonly context: Context,
    private readonly role: Role,
    private readonly env: NodeJS.ProcessEnv,
    private readonly wakeIn: (delayMs: number) => void,
  ) {}

  private async *controllers({ source, set }: Session): AsyncGenerator<Candidate> {
    const sets = source === 'file' && set ? [set, WHOLE_ENGINE] : [WHOLE_ENGINE];
    const controllers = await listControllers(this.context.engine, sets);
    for (const { holder, isDetached } of controllers.filter(({ isOutdated }) => !isOutdated)) {
      const candidate = await lookAt(this.context, holder);
      // The engine says that a detached controller runs, though its process is out of sight.
      yield candidate.state === 'unseen' && isDetached ? { state: 'running' } : candidate;
    }
  }

  private async keeper({ origin: { home } }: Session): Promise<Candidate> {
    const { context } = this;
    const isOthers = home !== undefined && home !== stateFolderId(context.home);
    if (isOthers && !this.overtaken.has(home)) return { state: 'unseen', id: home };
    if (this.role === 'keeper') return SELF;
    return lookAt(context, (await findKeeper(context.engine, this.env))?.holder);
  }

  /**
   * The maker comes first only if the session ends with it. Another program may end at any time, which a
   * controller in a container could not see, or may block while it waits for the repair.
   */
  private async *line(session: Session): AsyncGenerator<Candidate> {
    if (session.origin.attached) {
      yield lookAt(this.context, makerHolder(session));
      yield this.keeper(session);
      yield* this.controllers(session);
    } else {
      yield* this.controllers(session);
      yield this.keeper(session);
      yield lookAt(this.context, makerHolder(session));
    }
  }

  /** Returns the session's owner: the first process in line that is not taken to be gone. */
  private async ownerOf(session: Session): Promise<Candidate> {
    if (this.role === 'process' && hasLink(session)) return SELF;
    for await (const candidate of this.line(session)) {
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

  /** A change may end between the listing and `select`, and the listing then shows the session half changed. */
  async beforeListing(): Promise<void> {
    this.inChangeBefore = await idsInChange(this.context.engine);
  }

  /** Returns the steps that this loop may take now, and sets the timer for repairs that it may have to take over. */
  async select(steps: Step[]): Promise<Step[]> {
    const repairs = steps.filter(isRepair);
    const inChange = repairs.some(({ action }) => action !== 'check')
      ? new Set([...this.inChangeBefore, ...(await idsInChange(this.context.engine))])
      : this.inChangeBefore;
    const wasDue = this.dueSince;
    this.dueSince = new Map();
    this.leftToOthers = [];
    const left = await filterAsync(repairs, async (step) => {
      // A session looks broken in the middle of a change, and its lock would only be taken to find it sound.
      if (inChange.has(idOf(step))) {
        this.wakeIn(RECHECK_MS);
        return true;
      }
      const owner = await this.ownerOf(step.current);
      if (owner.state === 'self') return false;
      this.leftToOthers.push(step.current);
      return !this.takesOver(step, owner, wasDue.get(idOf(step)) ?? Date.now());
    });
    const isLeft = new Set<Step>(left);
    return steps.filter((step) => !isLeft.has(step));
  }

  /** Whether a session that was left to its owner has since become this loop's. The engine sends no event for that. */
  async hasInherited(): Promise<boolean> {
    const isOwn = async (session: Session): Promise<boolean> =>
      (await this.ownerOf(session)).state === 'self';
    return (await filterAsync(this.leftToOthers, isOwn)).length > 0;
  }
}
