import { setTimeout as sleep } from 'node:timers/promises';
import { removeContainer } from '../docker/containers';
import type { Context } from '../docker/context';
import { watchEngine, type EngineChange } from '../docker/events';
import { messageWithHint } from '../model/errors';
import { isRunning } from '../model/inventory';
import type { Health, Session } from '../model/session';
import type { Listing } from '../model/snapshot';
import type { SessionSet } from '../model/spec';
import { applyPlan } from '../reconcile/apply/apply';
import { makePlan } from '../reconcile/apply/make-plan';
import { withHealth } from '../reconcile/observe/health';
import { readListing } from '../reconcile/observe/listing';
import { isOrphan } from '../reconcile/observe/orphans';
import { removeStrays } from '../reconcile/operations/prune';
import { healthOf } from '../reconcile/plan/health';
import { decideResets } from '../reconcile/plan/plan';
import { idOf, isReset, type Step } from '../reconcile/plan/steps';
import { claimSet, releaseSet } from '../state/claims';
import type { ControllerReport } from '../state/controller-reports';
import { beginWatchingChanges } from '../state/locks';
import { filterAsync, groupBy } from '../util/collections';
import type { Role } from './candidates';
import { DesiredState, type Scope } from './desired';
import { EarlyResets, type Resets } from './early-resets';
import { Ownership } from './ownership';
import { PortWatch } from './port-watch';
import { backoffMs, Retries, WakeTimer } from './timing';

/** Lets a burst of events from our own sidecars become one pass. */
const SETTLE_MS = 250;
const CHECK_EVERY_MS = 2000;
const RECONNECT_MS = 4000;
const RESYNC_MS = 60_000;

function looksForPorts({ action, declaration }: Step): boolean {
  return action === 'check' && declaration.spec.ports === 'auto';
}

/**
 * Returns a test of whether a step may begin. A label's new session waits while another label's is being
 * removed, since it may need the same port.
 */
function canBegin(steps: Step[], busy: Set<string>): (step: Step) => boolean {
  const isOfLabel = ({ declaration }: Step): boolean => declaration.source === 'label';
  const isLeaving = (step: Step): boolean => step.action === 'remove' && busy.has(idOf(step));
  const holdsUpStarts = steps.filter(isOfLabel).some(isLeaving);
  return (step) =>
    !busy.has(idOf(step)) && !(holdsUpStarts && step.action === 'start' && isOfLabel(step));
}

/** Each of these gets a plan of its own, so that no reset waits for a repair, and no repair for a check. */
function batchOf(step: Step): 'resets' | 'checks' | 'changes' {
  if (isReset(step)) return 'resets';
  return step.action === 'check' ? 'checks' : 'changes';
}

export interface LoopOptions extends Scope {
  role: Role;
  env: NodeJS.ProcessEnv;
  resyncMs?: number;
}

export type Failures = Omit<ControllerReport, 'file'>;

export interface Reporter {
  disconnected?(reason: string): void;
  /**
   * Gets each step that changed something or failed. `isNew` is false if the failure is the same as
   * the last one.
   */
  result(step: Step, isNew: boolean): void;
  /** Gets each step that was decided, also one that changes nothing. */
  looked?(step: Step): void;
  passed?(sessions: [Session, Health][], listing: Listing): void;
  /** Gets all current failures, after each pass. With `isResync`, the engine may have lost the last report. */
  failing?(failures: Failures, isResync: boolean): Promise<void>;
}

/**
 * The loop that keeps every session working. An engine event only triggers another pass, and each
 * pass reads the engine afresh.
 */
export class Controller {
  private readonly desired: DesiredState;
  private readonly ownership: Ownership;
  private readonly earlyResets: EarlyResets;
  private readonly timer = new WakeTimer();
  private readonly retries = new Retries();
  /** The last try of each session that `retries` has, by id. */
  private readonly failedSteps = new Map<string, Step>();
  private readonly portWatch = new PortWatch();
  /** The ids of the sessions that this loop is changing. */
  private readonly busy = new Set<string>();
  /** All work that runs in the background. */
  private readonly launched = new Set<Promise<unknown>>();
  private details: Listing['details'] = new Map();
  /** Containers that changed since the last pass began, and must be inspected again. */
  private readonly changed = new Set<string>();
  private attached: Session[] = [];
  private resyncAt = 0;
  private nextCheckAt = 0;
  private isSweepDue = false;
  /** A check for new ports was skipped, and is due once a container's sockets change. */
  private awaitsPorts = false;

  constructor(
    private readonly context: Context,
    private readonly reporter: Reporter,
    private readonly options: LoopOptions,
  ) {
    const wakeIn = (delayMs: number): void => this.timer.wakeIn(delayMs);
    this.desired = new DesiredState(context, options, wakeIn);
    this.earlyResets = new EarlyResets(context);
    this.ownership = new Ownership(context, options.role, options.env, wakeIn);
  }

  setFile(file: SessionSet): void {
    this.desired.setFile(file);
    this.retries.retryNow(Date.now());
    this.resyncAt = 0;
    this.timer.wakeIn(0);
  }

  /** Runs until the context is aborted. The sessions stay. */
  async run(): Promise<void> {
    const { signal, engine } = this.context;
    for (let failures = 0; !signal.aborted;) {
      try {
        await this.serve(() => (failures = 0));
      } catch (error) {
        this.reporter.disconnected?.(messageWithHint(error));
        // A daemon is usually back within seconds, and every session waits on it.
        await sleep(Math.min(backoffMs(++failures) / 4, RECONNECT_MS), undefined, {
          signal,
          ref: false,
        }).catch(() => undefined);
      }
    }
    await Promise.all(this.launched);
    await Promise.allSettled(this.desired.sets.map((set) => releaseSet(engine, set)));
  }

  private async serve(onHealthy: () => void): Promise<void> {
    const { signal, engine } = this.context;
    const connection = new AbortController();
    const closeConnection = (): void => {
      connection.abort();
      this.timer.wakeIn(0);
    };
    signal.addEventListener('abort', closeConnection);
    const looking = setInterval(
      () => void this.poll().catch(closeConnection),
      CHECK_EVERY_MS,
    ).unref();
    try {
      const changes = await watchEngine(engine, connection.signal);
      void this.listen(changes).then(closeConnection, closeConnection);
      this.retries.retryNow(Date.now());
      this.resyncAt = 0;
      while (!connection.signal.aborted) {
        await this.pass();
        onHealthy();
        await this.timer.wait();
      }
      throw new Error('the engine closed the connection');
    } catch (error) {
      if (!signal.aborted) throw error;
    } finally {
      clearInterval(looking);
      signal.removeEventListener('abort', closeConnection);
      connection.abort();
    }
  }

  private async listen(changes: AsyncIterable<EngineChange>): Promise<void> {
    for await (const { id, inTarget, inClaim } of changes) {
      if (inClaim) this.resyncAt = 0;
      this.changed.add(id);
      this.portWatch.reset();
      if (inTarget) {
        this.retries.retryNow(Date.now());
        this.nextCheckAt = 0;
      }
      this.timer.wakeIn(inTarget || inClaim ? 0 : SETTLE_MS);
    }
  }

  private async pass(): Promise<void> {
    const { engine } = this.context;
    const isResync = Date.now() >= this.resyncAt;
    if (isResync) {
      this.resyncAt = Date.now() + (this.options.resyncMs ?? RESYNC_MS);
      this.isSweepDue = Boolean(this.options.labels);
      // A listener that opens just as a connection closes leaves the counts of sockets as they were.
      this.portWatch.forgetCounts();
      for (const set of this.desired.sets) await claimSet(engine, set);
    }
    // The map is copied, since the work of earlier passes may still add to the old one.
    this.details = new Map([...this.details].filter(([id]) => !isResync && !this.changed.has(id)));
    this.changed.clear();
    this.portWatch.beforeListing();

    // A session that is being changed now may be finished before the listing returns, which would
    // then be stale for it.
    const wasBusy = new Set(this.busy);
    const readChanges = await beginWatchingChanges(engine);
    const listed = await readListing(engine, this.details);
    const sessions = (await this.options.pick?.(listed.sessions)) ?? listed.sessions;
    // Logs are not read. The supervisor restarts a dead relay by itself, and reading them would be
    // most of our work.
    const listing = await withHealth(engine, listed, sessions, false);
    const steps = (await this.desired.plan(listing, sessions)).filter(
      ({ action }) => action !== 'keep',
    );
    // A session can look sound in the midst of a try that will fail.
    this.retries.keepOnly(new Set([...steps.map(idOf), ...wasBusy, ...this.busy]));

    const possible = steps.filter(canBegin(steps, wasBusy));
    const due = this.dueSteps(await this.ownership.select(possible, readChanges));
    const changes = due.filter(({ action }) => action !== 'check');
    const resets = this.earlyResets.choose(changes, listing, this.busy.size);
    if (resets.size > 0) this.launchResets(resets);
    const rest = due.filter((step) => !resets.has(step));
    for (const batch of groupBy(rest, batchOf).values()) this.launch(listing, batch);
    for (const { container } of sessions.flatMap(({ leaving = [] }) => leaving)) {
      if (!isRunning(container)) await removeContainer(engine, container.id);
    }
    if (this.isSweepDue && this.launched.size === 0) this.sweep(listing);
    await this.reporter.failing?.(this.failures(), isResync);
    this.reporter.passed?.(
      sessions.map((session) => [session, healthOf(session, listing)]),
      listing,
    );
    this.timer.wakeIn(this.resyncAt - Date.now());
    this.attached = sessions.filter(({ origin }) => origin.attached);
  }

  private failures(): Failures {
    for (const id of this.failedSteps.keys()) {
      if (!this.retries.messageOf(id)) this.failedSteps.delete(id);
    }
    const problems = this.desired.labels?.problems ?? [];
    return {
      labels: problems.map(([container, problem]) => ({ container, problem })),
      sessions: [...this.failedSteps.values()].flatMap((step) => {
        const message = this.retries.messageOf(idOf(step));
        // A declaration may also hold keys, which must not go into a label.
        const { source, set, name, spec, secretsDigest, origin } = step.declaration;
        const declaration = { source, set, name, spec, secretsDigest, origin };
        const verb = ['check', 'mend'].includes(step.action) ? 'repair' : step.action;
        return message
          ? { declaration, reason: `the controller cannot ${verb} it: ${message}` }
          : [];
      }),
    };
  }

  /** Asks for another pass, so that the reporter is called again. */
  wake(): void {
    this.timer.wakeIn(0);
  }

  /** Returns the steps that may run now, and sets the timer for those that are delayed. */
  private dueSteps(steps: Step[]): Step[] {
    const now = Date.now();
    const looking = steps.filter(looksForPorts);
    // With `auto`, the user has asked for every port whenever it opens.
    const mayBackOff = looking.every(({ declaration }) => declaration.spec.neighbours);
    const isQuiet = looking.length > 0 && this.portWatch.isQuiet(now, mayBackOff);
    this.awaitsPorts = isQuiet;
    return steps.filter((step) => {
      if (isQuiet && looksForPorts(step)) return false;
      const untilLook = step.action === 'check' ? this.nextCheckAt - now : 0;
      const delay = Math.max(this.retries.delayFor(idOf(step), now), untilLook);
      if (delay > 0) this.timer.wakeIn(delay);
      return delay <= 0;
    });
  }

  /**
   * Wakes the loop for what the engine sends no event about: a killed process, or a port that a container has
   * opened.
   */
  private async poll(): Promise<void> {
    if (this.awaitsPorts && !this.portWatch.isQuiet(Date.now(), true)) this.timer.wakeIn(0);
    const orphans = await filterAsync(this.attached, (each) => isOrphan(this.context.engine, each));
    if (orphans.length > 0 || (await this.ownership.hasInherited())) this.timer.wakeIn(0);
  }

  private sweep(listing: Listing): void {
    this.isSweepDue = false;
    const work = removeStrays(this.context, listing)
      .catch((error: unknown) =>
        this.context.progress.note(
          `cannot clear what a killed command left: ${messageWithHint(error)}`,
        ),
      )
      .finally(() => this.launched.delete(work));
    this.launched.add(work);
  }

  /** Does only the resets of these steps. The next pass repairs their sessions. */
  private launchResets(resets: Resets): void {
    const ids = [...resets.keys()].map(idOf);
    const work = this.earlyResets.perform(resets).finally(() => {
      for (const id of ids) this.busy.delete(id);
      this.launched.delete(work);
      this.timer.wakeIn(0);
    });
    for (const id of ids) this.busy.add(id);
    this.launched.add(work);
  }

  /** Plans and applies the steps in the background, so that a slow session does not hold up the next event. */
  private launch(listing: Listing, steps: Step[]): void {
    const began = Date.now();
    const isCheck = steps[0]?.action === 'check';
    if (isCheck) this.nextCheckAt = began + CHECK_EVERY_MS;
    if (steps.some(looksForPorts)) this.portWatch.onCheck(listing, began);
    const pending = new Set(steps.map(idOf));
    // A session may break again while a slower one of its plan is still being repaired.
    const finish = (result: Step): void => {
      this.record(result);
      if (isCheck) return;
      pending.delete(idOf(result));
      this.busy.delete(idOf(result));
      this.timer.wakeIn(SETTLE_MS);
    };
    const planned = steps.every(isReset)
      ? Promise.resolve(decideResets(steps, listing))
      : makePlan(this.context, listing, steps);
    const work = planned
      .then((plan) => applyPlan(this.context, plan, finish))
      .then((results) => {
        // A check may need a probe container, which is slow. Checks get at most a tenth of the
        // time.
        if (isCheck && this.nextCheckAt > 0 && results.every(({ action }) => action === 'keep')) {
          this.nextCheckAt = Math.max(this.nextCheckAt, began + 10 * (Date.now() - began));
        }
        if (results.some(({ error }) => error)) this.portWatch.reset();
      })
      .catch((error: unknown) => this.reporter.disconnected?.(messageWithHint(error)))
      .finally(() => {
        for (const id of pending) this.busy.delete(id);
        this.launched.delete(work);
        this.timer.wakeIn(isCheck ? this.nextCheckAt - Date.now() : SETTLE_MS);
      });
    for (const id of pending) this.busy.add(id);
    this.launched.add(work);
  }

  private record(result: Step): void {
    const id = idOf(result);
    if (this.context.signal.aborted) return;
    this.reporter.looked?.(result);
    if (result.error) {
      this.failedSteps.set(id, result);
      this.reporter.result(
        result,
        this.retries.failed(id, messageWithHint(result.error), Date.now()),
      );
    } else if (result.action !== 'keep') {
      this.retries.succeeded(id);
      this.reporter.result(result, true);
    }
  }
}
