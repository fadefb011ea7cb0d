import type { Context } from '../docker/context';
import { imageOf } from '../model/definition';
import { hasExpired, type Session } from '../model/session';
import type { Listing } from '../model/snapshot';
import { fingerprint, sessionId, type Declaration, type SessionSet } from '../model/spec';
import { readDetails } from '../reconcile/observe/listing';
import {
  containersToFollow,
  followService,
  isStandingIn,
  needsAlias,
} from '../reconcile/plan/follow-service';
import {
  compare,
  idOf,
  isReset,
  protectOtherFiles,
  withoutExpired,
  type Step,
} from '../reconcile/plan/steps';
import { WHOLE_ENGINE } from '../state/claims';
import { withLock } from '../state/locks';
import {
  anchorMark,
  clearStopMark,
  findStopMark,
  listStopMarks,
  markName,
  type StopMark,
} from '../state/marks';
import { LabelReader, type LabelScope } from './labelled';
import { Lasting } from './timing';

/** A service that is stopped for less than this is most likely being restarted. */
const RESTART_MS = 1000;

export interface Scope {
  /** How to read containers' labels. Without this, no label is read. */
  labels?: LabelScope;
  /** Picks the sessions to repair, at each pass. */
  pick?: (sessions: Session[]) => Session[] | Promise<Session[]>;
}

/** Works out which sessions should exist: those of the file, of labels, and all others as they are. */
export class DesiredState {
  private file: SessionSet | undefined;
  /** The sets that the file has named. Their sessions go when the file no longer has them. */
  private readonly ownSets = new Set<string>();
  readonly labels: LabelReader | undefined;
  /** The version of each of the file's sessions at the last pass, by id. */
  private versions = new Map<string, string>();

  /** How long each session's service has been stopped, and how long each waiting session has had sidecars to reset. */
  private readonly stopped = new Lasting(RESTART_MS, (delayMs) => this.wakeIn(delayMs));
  private readonly disconnected = new Lasting(RESTART_MS, (delayMs) => this.wakeIn(delayMs));

  constructor(
    private readonly context: Context,
    private readonly scope: Scope,
    private readonly wakeIn: (delayMs: number) => void,
  ) {
    this.labels = scope.labels && new LabelReader(context.engine, scope.labels);
  }

  setFile(file: SessionSet): void {
    this.file = file;
    this.ownSets.add(file.name);
  }

  /** The sets that this controller claims. */
  get sets(): string[] {
    return this.scope.labels ? [WHOLE_ENGINE, ...this.ownSets] : [];
  }

  private governs(
    { source, set }: Pick<StopMark, 'source'> & { set: string | null },
    session?: Declaration,
  ): boolean {
    if (source !== 'file') return source === 'label' && Boolean(this.scope.labels);
    return this.ownSets.has(set ?? '') && !(session && this.file?.otherFile(session));
  }

  /**
   * Whether a stop mark is over: its container was re-created, or its session was changed or
   * removed in the file.
   */
  private hasLapsed(mark: StopMark, listing: Listing, version: string | undefined): boolean {
    if (!this.governs(mark, mark.session)) return false;
    if (mark.source === 'label') return !listing.containers.some(({ id }) => id === mark.version);
    return !version || (version !== mark.version && version !== this.versions.get(mark.id));
  }

  private async stoppedIds(listing: Listing, versions: Map<string, string>): Promise<Set<string>> {
    const { engine } = this.context;
    const stopped = new Set<string>();
    for (const mark of await listStopMarks(engine)) {
      const { id, session } = mark;
      const hasLapsed = this.hasLapsed(mark, listing, versions.get(id));
      if (!hasLapsed) stopped.add(id);
      if (!hasLapsed && listing.managed.some(({ name }) => name === markName(id))) continue;
      await withLock(this.context, id, async () => {
        if ((await findStopMark(engine, id))?.version !== mark.version) return;
        if (hasLapsed) await clearStopMark(engine, id);
        else await anchorMark(engine, id, session && imageOf(session));
      });
    }
    this.versions = versions;
    return stopped;
  }

  private async followServices(sessions: Session[], listing: Listing): Promise<Declaration[]> {
    const followed = sessions.flatMap((each) => containersToFollow(each, listing));
    await readDetails(
      this.context.engine,
      listing,
      followed.map(({ id }) => id),
    );
    const stopped = sessions.filter((each) => needsAlias(each, listing));
    const lasting = this.stopped.update(
      stopped.map(({ id }) => id),
      Date.now(),
    );
    return sessions.map((session) => {
      const isDue = lasting.has(session.id) || isStandingIn(session);
      return followService(session, listing, stopped.includes(session) && isDue);
    });
  }

  /**
   * Leaves out the resets of sessions that have only just begun to wait. A reset takes a moment, which would
   * hold up the repair after a quick restart.
   */
  private withoutEarlyResets(steps: Step[]): Step[] {
    const resets = steps.filter(isReset);
    const lasting = this.disconnected.update(resets.map(idOf), Date.now());
    return steps.filter((step) => !resets.includes(step) || lasting.has(idOf(step)));
  }

  async plan(listing: Listing, sessions: Session[]): Promise<Step[]> {
    const fromFile = this.file?.declarations ?? [];
    const versions = new Map(fromFile.map((item) => [sessionId(item), fingerprint(item)]));
    const stopped = this.labels ? await this.stoppedIds(listing, versions) : new Set<string>();
    const others = sessions.filter(
      (each) =>
        !versions.has(each.id) &&
        !this.governs(each, each) &&
        !listing.orphans.has(each.id) &&
        !hasExpired(each, listing.now),
    );
    const wanted = [
      ...fromFile.filter((item) => !stopped.has(sessionId(item))),
      ...((await this.labels?.declarations(listing, stopped)) ?? []),
    ];
    const followed = await this.followServices(others, listing);
    for (const { endsAt = 0 } of sessions) {
      if (endsAt > listing.now) this.wakeIn(endsAt - listing.now);
    }
    const compared = withoutExpired(compare([...wanted, ...followed], sessions, listing), listing);
    const steps = this.withoutEarlyResets(compared).map((step) => ({
      ...step,
      isMarked: stopped.has(idOf(step)),
    }));
    return this.file ? protectOtherFiles(steps, this.file) : steps;
  }
}
