// The processes that could repair a session, in the order of their turns.
import type { Context } from '../docker/context';
import { holderState, isHolderSuspended } from '../docker/holder';
import type { ProcessState } from '../machine/processes';
import type { Session } from '../model/session';
import { makerHolder } from '../reconcile/observe/orphans';
import { listControllers, WHOLE_ENGINE, type RunningController } from '../state/claims';
import { stateFolderId } from '../state/folders';
import { findKeeper } from '../state/keeper-record';

/** What runs a loop: a command or a program for its own sessions, a controller, or a keeper. */
export type Role = 'process' | 'controller' | 'keeper';

/** A process that could repair a session, as this one sees it. */
export interface Candidate {
  /** `unseen` is a process that cannot be checked from here. `gone` is one that is dead or suspended. */
  state: 'self' | 'running' | 'unseen' | 'gone';
  /** Its holder, or for another user's keeper the id of that user's state folder. */
  id?: string;
}

export const SELF: Candidate = { state: 'self' };

async function toCandidate(id: string | undefined, state: ProcessState): Promise<Candidate> {
  if (state === 'self') return SELF;
  if (state === 'unknown') return { state: 'unseen', id };
  const isGone = state === 'dead' || (await isHolderSuspended(id));
  return { state: isGone ? 'gone' : 'running', id };
}

/** One look at the candidates. The controllers and the keeper are read once, however many sessions ask. */
export class Candidates {
  private allControllers?: Promise<RunningController[]>;
  private ownKeeper?: Promise<Candidate>;

  constructor(
    private readonly context: Context,
    private readonly role: Role,
    private readonly env: NodeJS.ProcessEnv,
  ) {}

  private async lookAt(holder: string | undefined): Promise<Candidate> {
    return toCandidate(holder, holder ? await holderState(this.context.engine, holder) : 'dead');
  }

  private async *controllers({ source, set }: Session): AsyncGenerator<Candidate> {
    this.allControllers ??= listControllers(this.context.engine);
    const current = (await this.allControllers).filter(({ isOutdated }) => !isOutdated);
    const sets = source === 'file' && set ? [set, WHOLE_ENGINE] : [WHOLE_ENGINE];
    const inLine = sets.flatMap((kept) => current.filter((each) => each.set === kept));
    for (const { holder, state, isDetached } of inLine) {
      // The engine says that a detached controller runs, though its process is out of sight.
      yield state === 'unknown' && isDetached ? { state: 'running' } : toCandidate(holder, state);
    }
  }

  /** The keeper of the user who started the session, and then this user's. */
  private async *keepers({ origin: { home } }: Session): AsyncGenerator<Candidate> {
    const { engine, home: ownHome } = this.context;
    if (home !== undefined && home !== stateFolderId(ownHome)) yield { state: 'unseen', id: home };
    this.ownKeeper ??=
      this.role === 'keeper'
        ? Promise.resolve(SELF)
        : findKeeper(engine, this.env).then((record) => this.lookAt(record?.holder));
    yield this.ownKeeper;
  }

  /**
   * The maker comes first only if the session ends with it. Another program may end at any time, which a
   * controller in a container could not see, or may block while it waits for the repair.
   */
  async *of(session: Session): AsyncGenerator<Candidate> {
    if (session.origin.attached) {
      yield this.lookAt(makerHolder(session));
      yield* this.keepers(session);
      yield* this.controllers(session);
    } else {
      yield* this.controllers(session);
      yield* this.keepers(session);
      yield this.lookAt(makerHolder(session));
    }
  }
}
