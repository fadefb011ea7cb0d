// A command's own process, controllers and keepers may all see that a session needs a repair. They agree on its
// owner without communicating, since each ranks the same processes in the same way.
import type { Context } from '../docker/context';
import { holderState, parseHolder } from '../docker/holder';
import { isSuspended } from '../docker/processes';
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

/**
 * The owner of a session, as one process sees it: that process itself, another that is known to run, or
 * another that cannot be checked from there.
 */
type Owner = 'self' | 'running' | 'unseen';

/** How long a repair may be due, with nobody at work on it, before the next process takes over. */
const TAKEOVER_MS: Record<Exclude<Owner, 'self'>, number> = { running: 10_000, unseen: 5000 };
const RECHECK_MS = 1000;

/** Returns what sort of owner the process would be, or undefined if it is dead or suspended. */
async function asOwner({ engine }: Context, holder?: string): Promise<Owner | undefined> {
  if (!holder) return undefined;
  const state = await holderState(engine, holder);
  if (state === 'self') return 'self';
  if (state === 'unknown') return 'unseen';
  return state === 'alive' && !(await isSuspended(parseHolder(holder))) ? 'running' : undefined;
}

/**
 * Whether a step is a repair, and so has an owner. A change that a file or a label asks for is made by its
 * reader, and a killed command is undone by any loop that sees it.
 */
function isRepair(step: Step): step is Step & { current: Session } {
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

  constructor(
    private readonly context: Context,
    private readonly role: Role,
    private readonly env: NodeJS.ProcessEnv,
    private readonly wakeIn: (delayMs: number) => void,
  ) {}

  private async controller({ source, set }: Session): Promise<Owner | undefined> {
    const sets = source === 'file' && set ? [set, WHOLE_ENGINE] : [WHOLE_ENGINE];
    const controllers = await listControllers(this.context.engine, sets);
    for (const { holder, isSeen, isOutdated } of controllers) {
      const owner = isOutdated ? undefined : await asOwner(this.context, holder);
      // The engine says whether a detached controller runs, though its process is out of sight.
      if (owner) return owner === 'unseen' && isSeen ? 'running' : owner;
    }
    return undefined;
  }

  private async keeper({ origin }: Session): Promise<Owner | undefined> {
    const { context } = this;
    if (origin.home && origin.home !== stateFolderId(context.home)) return 'unseen';
    if (this.role === 'keeper') return 'self';
    return asOwner(context, (await findKeeper(context.engine, this.env))?.holder);
  }

  /** Returns the session's owner: the first process in line that is not known to be gone. */
  private async ownerOf(session: Session): Promise<Owner> {
    if (this.role === 'process' && hasLink(session)) return 'self';
    const maker = (): Promise<Owner | undefined> => asOwner(this.context, makerHolder(session));
    const keeper = (): Promise<Owner | undefined> => this.keeper(session);
    const controller = (): Promise<Owner | undefined> => this.controller(session);
    // A controller in a container cannot see a command or a program end. So it comes last for a session
    // that ends with its command, and first for one that may outlast its program.
    const line = session.origin.attached
      ? [maker, keeper, controller]
      : [controller, maker, keeper];
    for (const candidate of line) {
      const owner = await candidate();
      if (owner) return owner;
    }
    return 'self';
  }

  /** Returns the steps that this loop may take now, and sets the timer for repairs that it may have to take over. */
  async select(steps: Step[]): Promise<Step[]> {
    const owned = await Promise.all(
      steps.filter(isRepair).map(async (step) => [step, await this.ownerOf(step.current)] as const),
    );
    const others = owned.flatMap(([step, owner]) => (owner === 'self' ? [] : { step, owner }));
    this.leftToOthers = others.map(({ step }) => step.current);
    // A check is always due, so it does not show that an owner has stalled.
    const watched = others.filter(
      ({ step, owner }) =>
        step.action !== 'check' || (owner === 'unseen' && !step.current.origin.attached),
    );
    const inChange = watched.length > 0 ? await idsInChange(this.context.engine) : new Set();
    const now = Date.now();
    const left = new Set<Step>(others.map(({ step }) => step));
    const dueSince = new Map<string, number>();
    for (const { step, owner } of watched) {
      const id = idOf(step);
      const since = inChange.has(id) ? now : (this.dueSince.get(id) ?? now);
      const delay = since + TAKEOVER_MS[owner] - now;
      if (delay <= 0) left.delete(step);
      else dueSince.set(id, since);
      this.wakeIn(delay <= 0 || inChange.has(id) ? RECHECK_MS : delay);
    }
    this.dueSince = dueSince;
    return steps.filter((step) => !left.has(step));
  }

  /** Whether a session that was left to its owner has since become this loop's. The engine sends no event for that. */
  async hasInherited(): Promise<boolean> {
    const isOwn = async (session: Session): Promise<boolean> =>
      (await this.ownerOf(session)) === 'self';
    return (await filterAsync(this.leftToOthers, isOwn)).length > 0;
  }
}
