import type { Context } from '../docker/context';
import { kindOf } from '../kinds';
import { messageWithHint } from '../model/errors';
import { shortName } from '../model/references';
import type { Health, Session } from '../model/session';
import type { Listing } from '../model/snapshot';
import { isSameStart, type Origin } from '../model/spec';
import { isStandingIn } from '../reconcile/plan/follow-service';
import { dependencies } from '../reconcile/plan/health';
import type { Step } from '../reconcile/plan/steps';
import { describeOlderConnections } from '../reconcile/report/older-connections';
import { keepingAlive } from '../util/keep-alive';
import { unique } from '../util/collections';
import { formatList } from '../util/text';
import { Controller, type Reporter } from './controller';

interface Followed {
  origin: Origin;
  isWaiting: boolean;
  isAlias: boolean;
  /** The ids of the session's sidecars when it was last ready. */
  sidecars: string;
  /**
   * The notes that were shown already. Those of the first check were shown when the session
   * started.
   */
  notes?: string[];
}

function sidecarsOf({ sidecars }: Session): string {
  return sidecars
    .map(({ container }) => container.id)
    .sort()
    .join();
}

/** Repairs some sessions for as long as this process lives, and does not keep it alive. */
export class Repairer {
  private readonly followed = new Map<string, Followed>();
  /** Each watcher gets the Listing after every pass of the loop. */
  readonly watchers = new Set<(listing: Listing) => void>();
  private running: { stop: AbortController; ended: Promise<void> } | undefined;

  constructor(
    private readonly context: Context,
    private readonly env: NodeJS.ProcessEnv,
  ) {}

  private find({ id, origin }: Session): Followed | undefined {
    const followed = this.followed.get(id);
    return followed && isSameStart(followed.origin, origin) ? followed : undefined;
  }

  isRepairing(session: Session): boolean {
    return this.find(session) !== undefined;
  }

  add(session: Session): void {
    if (!this.find(session)) {
      this.followed.set(session.id, {
        origin: session.origin,
        isWaiting: false,
        isAlias: false,
        sidecars: sidecarsOf(session),
      });
    }
    if (this.running) return;
    const stop = new AbortController();
    const { signal } = stop;
    const { progress } = this.context;
    const reporter: Reporter = {
      passed: (sessions, listing) => {
        for (const each of sessions) this.reportTarget(...each);
        for (const each of sessions) this.reportOlderConnections(...each);
        for (const watcher of this.watchers) watcher(listing);
      },
      looked: (step) => this.reportNotes(step),
      result({ declaration: { name, spec }, error, waitsFor }, isNew) {
        if (isNew && error) progress.note(`Cannot repair ${name}: ${messageWithHint(error)}`);
        // A session that discovers its destinations changes with each new port, which is not a repair.
        if (!error && !waitsFor && !kindOf(spec).discovery) progress.info(`Repaired ${name}.`);
      },
    };
    // Nobody waits for a repair, so it starts no spinner, which nothing would stop.
    const quiet = { ...progress, step: () => undefined, detail: () => undefined };
    const context: Context = { ...this.context, signal, progress: quiet, unattended: 'repairer' };
    const pick = (all: Session[]): Session[] => all.filter((each) => this.find(each));
    const loop = new Controller(context, reporter, { role: 'process', env: this.env, pick });
    this.running = { stop, ended: loop.run() };
  }

  private reportTarget(session: Session, { state, reason }: Health): void {
    const followed = this.find(session);
    if (!followed || kindOf(session.spec).discovery) return;
    const { progress } = this.context;
    const { followsService } = session.spec;
    const target = formatList(unique(dependencies(session).map(shortName)));
    const isWaiting = state === 'waiting';
    const isAlias = followsService !== undefined && isStandingIn(session);
    if (isAlias !== followed.isAlias && state === 'ready') {
      const service = shortName(followsService ?? '');
      progress.note(
        isAlias ? `${service} has stopped. An alias takes its place.` : `${service} is back.`,
      );
      followed.isAlias = isAlias;
    } else if (isWaiting !== followed.isWaiting && !isAlias) {
      const text = isWaiting
        ? `${reason ?? ''}. The session ${session.name} waits for it.`
        : `${target} is back.`;
      // A restart of its service is no concern of a command that runs in its place.
      if (followsService) progress.info(text);
      else progress.note(text);
    }
    followed.isWaiting = isWaiting;
  }

  /** Warns of callers that connected to a restarted container before the repair, whichever process made the repair. */
  private reportOlderConnections(session: Session, { state }: Health): void {
    const followed = this.find(session);
    if (!followed || state !== 'ready' || followed.sidecars === sidecarsOf(session)) return;
    followed.sidecars = sidecarsOf(session);
    const { engine, progress } = this.context;
    describeOlderConnections(engine, session).then(
      (text) => text && progress.note(text),
      // The sidecar has gone again, and its next repair brings another look.
      () => undefined,
    );
  }

  /** Shows a session of neighbours' new notes, as when a neighbour opens more ports than can be carried. */
  private reportNotes({ current, notes = [] }: Step): void {
    const followed = current && kindOf(current.spec).discovery && this.find(current);
    if (!followed) return;
    const known = followed.notes ?? notes;
    for (const text of notes) if (!known.includes(text)) this.context.progress.note(text);
    followed.notes = unique([...known, ...notes]);
  }

  /**
   * Stops repairing these sessions. If none is left, this waits for the work under way, whose helpers an exit
   * would leave behind.
   */
  async delete(sessions: Session[]): Promise<void> {
    for (const session of sessions) if (this.find(session)) this.followed.delete(session.id);
    const { running } = this;
    if (!running || this.followed.size > 0) return;
    this.running = undefined;
    running.stop.abort();
    await keepingAlive(running.ended);
  }
}
