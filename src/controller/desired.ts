import type { Context } from '../docker/context';
import { inheritedLabels } from '../docker/inherited';
import { imageOf } from '../model/definition';
import { isRunning, type Container } from '../model/inventory';
import { ownSessionLabels } from '../model/labels';
import type { Session } from '../model/session';
import type { Listing } from '../model/snapshot';
import { fingerprint, sessionId, type Declaration, type SessionSet } from '../model/spec';
import { readDetails } from '../reconcile/observe/listing';
import {
  containersToFollow,
  followService,
  isStandingIn,
  needsAlias,
} from '../reconcile/plan/follow-service';
import { compare, idOf, protectOtherFiles, type Step } from '../reconcile/plan/steps';
import type { LabelPolicy } from '../spec/label-policy';
import { readLabels } from '../spec/labels';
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
import { Lasting } from './timing';

/** A service that is stopped for less than this is most likely being restarted. */
const RESTART_MS = 1000;

export interface Scope {
  /** Without this, no label is read. */
  labels?: { policy: LabelPolicy; onBad: (container: string, problem: string) => void };
  /** Picks the sessions to mend, at each pass. */
  pick?: (sessions: Session[]) => Session[] | Promise<Session[]>;
}

/** Works out which sessions should exist: those of the file, of labels, and all others as they are. */
export class DesiredState {
  private file: SessionSet | undefined;
  /** The sets that the file has named. Their sessions go when the file no longer has them. */
  private readonly ownSets = new Set<string>();
  /** Labels cannot change, so each container is read, and complained about, once. */
  private labelled = new Map<string, Declaration[]>();
  /** Each declared session's version at the last pass, by id. */
  private versions = new Map<string, string>();

  /** The sessions whose service has stopped, and those that wait with sidecars to stop. */
  private readonly stopped = new Lasting(RESTART_MS, (delayMs) => this.wakeIn(delayMs));
  private readonly disconnected = new Lasting(RESTART_MS, (delayMs) => this.wakeIn(delayMs));

  constructor(
    private readonly context: Context,
    private readonly scope: Scope,
    private readonly wakeIn: (delayMs: number) => void,
  ) {}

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

  private async readContainer(container: Container): Promise<Declaration[]> {
    const inherited = await inheritedLabels(this.context.engine, container.imageId);
    const { declarations, problems } = inherited
      ? readLabels(container, inherited, this.scope.labels?.policy)
      : {
          declarations: [],
          problems: ["its image is gone, so its own labels cannot be told from the image's"],
        };
    for (const problem of problems) this.scope.labels?.onBad(container.name, problem);
    return declarations;
  }

  private async fromLabels({ containers, sessions }: Listing): Promise<[Declaration, string][]> {
    const owners = new Set(sessions.map(({ source, set }) => source === 'label' && set));
    const keyOf = ({ id, name }: Container): string => `${id} ${name}`;
    const labelledContainers = this.scope.labels
      ? containers.filter((each) => ownSessionLabels(each).length > 0)
      : [];
    const keys = new Set(labelledContainers.map(keyOf));
    this.labelled = new Map([...this.labelled].filter(([key]) => keys.has(key)));
    const found: [Declaration, string][] = [];
    for (const container of labelledContainers.filter(
      (each) => isRunning(each) || owners.has(each.name),
    )) {
      const declared = this.labelled.get(keyOf(container)) ?? (await this.readContainer(container));
      this.labelled.set(keyOf(container), declared);
      for (const item of declared) found.push([item, container.id]);
    }
    return found;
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

  /** Resetting a waiting session's connections takes a moment, which would hold up its repair after a restart. */
  private withoutEarlyResets(steps: Step[]): Step[] {
    const resets = steps.filter(({ action, waitsFor }) => action === 'mend' && waitsFor);
    const lasting = this.disconnected.update(resets.map(idOf), Date.now());
    return steps.filter((step) => !resets.includes(step) || lasting.has(idOf(step)));
  }

  async plan(listing: Listing, sessions: Session[]): Promise<Step[]> {
    const fromFile = (this.file?.declarations ?? []).map((item): [Declaration, string] => [
      item,
      fingerprint(item),
    ]);
    const declared = [...fromFile, ...(await this.fromLabels(listing))];
    const versions = new Map(declared.map(([item, version]) => [sessionId(item), version]));
    const stopped = this.scope.labels ? await this.stoppedIds(listing, versions) : new Set();
    const others = sessions.filter(
      (each) =>
        !versions.has(each.id) && !this.governs(each, each) && !listing.orphans.has(each.id),
    );
    const wanted = declared.map(([item]) => item).filter((item) => !stopped.has(sessionId(item)));
    const followed = await this.followServices(others, listing);
    const steps = this.withoutEarlyResets(compare([...wanted, ...followed], sessions, listing));
    return this.file ? protectOtherFiles(steps, this.file) : steps;
  }
}
