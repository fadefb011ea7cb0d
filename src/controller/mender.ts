import type { Context } from '../docker/context';
import { unique } from '../model/collections';
import { explain } from '../model/errors';
import { shortName } from '../model/names';
import type { Health, Session } from '../model/session';
import type { Listing } from '../model/snapshot';
import { some } from '../model/text';
import { dependencies } from '../reconcile/health';
import { Controller, RESYNC_MS, type Reporter } from './controller';

/** Mends some sessions for as long as this process lives, and does not keep it alive. */
export class Mender {
  /** The sessions by id, with what each waits for. */
  private readonly only = new Map<string, string | null>();
  /** Each gets the engine's state whenever the loop has looked at it. */
  readonly watchers = new Set<(listing: Listing) => void>();
  private running: AbortController | undefined;

  constructor(private readonly context: Context) {}

  add(id: string): void {
    if (!this.only.has(id)) this.only.set(id, null);
    if (this.running) return;
    const { signal } = (this.running = new AbortController());
    const { progress } = this.context;
    const reporter: Reporter = {
      passed: (sessions, listing) => {
        for (const each of sessions) this.tellOfTarget(...each);
        for (const watcher of this.watchers) watcher(listing);
      },
      result({ declaration: { name, spec }, error }, isNews) {
        // A change to a session of neighbours is most often a new port, and no repair.
        if (isNews && (error || !spec.neighbours))
          progress.note(error ? `Cannot mend ${name}: ${explain(error)}` : `Mended ${name}.`);
      },
    };
    const context: Context = { ...this.context, signal, unattended: 'mender' };
    const pick = (all: Session[]): Session[] => all.filter((each) => this.only.has(each.id));
    void new Controller(context, reporter, RESYNC_MS, { pick }).run();
  }

  private tellOfTarget(session: Session, { state, reason }: Health): void {
    const { id, name } = session;
    const [before, now] = [this.only.get(id), state === 'waiting' ? reason : null];
    if (before === undefined || session.spec.neighbours || Boolean(before) === Boolean(now)) return;
    this.only.set(id, now);
    const targets = some(unique(dependencies(session).map(shortName)));
    this.context.progress.note(
      now ? `${now}. The session ${name} waits for it.` : `${targets} is back.`,
    );
  }

  delete(id: string): void {
    this.only.delete(id);
    if (this.only.size > 0) return;
    this.running?.abort();
    this.running = undefined;
  }
}
