import { setTimeout as sleep } from 'node:timers/promises';
import { watchEngine } from '../../engine/events';
import { explain } from '../../model/errors';
import type { Health } from '../../model/session';
import { sessionId, type SessionSet } from '../../model/spec';
import type { LabelPolicy } from '../../sources/label-policy';
import { runSteps } from '../batch';
import type { Context } from '../context';
import { claimSet, releaseSet } from '../marks';
import { observe, type Inspected, type World } from '../observe';
import type { Step } from '../plan';
import { removeStrays } from '../prune';
import { examine } from '../status';
import { identityOf, type Result } from '../steps';
import { Alarm } from './alarm';
import { Desired } from './desired';
import { backoffMs, Retries } from './retries';

/** Lets a burst of events from our own sidecars become one pass. */
const SETTLE_MS = 250;
const LOOK_EVERY_MS = 2000;

export interface Reporter {
  disconnected(reason: string): void;
  badLabel(container: string, problem: string): void;
  /** `isNews` is false for a failure that repeats the last one. */
  result(result: Result, isNews: boolean): void;
  passed(healths: Health[]): void;
}

/** Keeps every session true. An event only means "look again"; each pass starts from the engine. */
export class Controller {
  private readonly desired: Desired;
  private readonly alarm = new Alarm();
  private readonly retries = new Retries();
  private readonly busy = new Map<string, Promise<unknown>>();
  private readonly inspected: Inspected = new Map();
  /** Containers that changed since the last pass began, and must be inspected again. */
  private readonly changed = new Set<string>();
  private resyncAt = 0;
  private lookAt = 0;

  constructor(
    private readonly context: Context,
    private readonly reporter: Reporter,
    private readonly resyncMs: number,
    policy: LabelPolicy,
  ) {
    this.desired = new Desired(context, policy, (container, problem) =>
      reporter.badLabel(container, problem),
    );
  }

  setFile(file: SessionSet): void {
    this.desired.setFile(file);
    this.retries.hasten();
    this.resyncAt = 0;
    this.alarm.setIn(0);
  }

  /** Runs until the context is aborted. The sessions stay. */
  async run(): Promise<void> {
    const { signal, engine } = this.context;
    for (let failures = 0; !signal.aborted;) {
      try {
        await this.serve(() => (failures = 0));
      } catch (error) {
        this.reporter.disconnected(explain(error));
        // A daemon is usually back within seconds, and every session waits on it.
        await sleep(backoffMs(++failures) / 4, undefined, { signal }).catch(() => undefined);
      }
    }
    await Promise.all(this.busy.values());
    await Promise.allSettled(this.desired.sets.map((set) => releaseSet(engine, set)));
  }

  private async serve(onHealthy: () => void): Promise<void> {
    const { signal, engine } = this.context;
    const connection = new AbortController();
    const hangUp = (): void => {
      connection.abort();
      this.alarm.setIn(0);
    };
    signal.addEventListener('abort', hangUp);
    try {
      const changes = await watchEngine(engine, connection.signal);
      void this.listen(changes).then(hangUp, hangUp);
      this.retries.hasten();
      this.resyncAt = 0;
      while (!connection.signal.aborted) {
        await this.pass();
        onHealthy();
        await this.alarm.wait();
      }
      throw new Error('the engine closed the connection');
    } catch (error) {
      if (!signal.aborted) throw error;
    } finally {
      signal.removeEventListener('abort', hangUp);
      connection.abort();
    }
  }

  private async listen(changes: Awaited<ReturnType<typeof watchEngine>>): Promise<void> {
    for await (const { id, inTarget, inClaim } of changes) {
      if (inClaim) this.resyncAt = 0;
      this.changed.add(id);
      if (inTarget) {
        this.retries.hasten();
        this.lookAt = 0;
      }
      this.alarm.setIn(inTarget || inClaim ? 0 : SETTLE_MS);
    }
  }

  private async pass(): Promise<void> {
    const { engine } = this.context;
    const isResync = Date.now() >= this.resyncAt;
    if (isResync) {
      this.resyncAt = Date.now() + this.resyncMs;
      this.inspected.clear();
      for (const set of this.desired.sets) await claimSet(engine, set);
    }
    for (const id of this.changed) this.inspected.delete(id);
    this.changed.clear();

    // What was busy when we began to look may have finished since, and our view of it is old.
    const wasBusy = new Set(this.busy.keys());
    const world = await observe(engine, this.inspected);
    const observed = await examine(engine, world, world.sessions, {
      // A dead relay is its supervisor's to restart, and reading every log would be most of our work.
      skipLogs: true,
      inspected: this.inspected,
    });
    const steps = (await this.desired.plan(world, observed)).filter(
      ({ action }) => action !== 'keep',
    );
    const idOf = (step: Step): string => sessionId(identityOf(step));
    this.retries.keepOnly(new Set(steps.map(idOf)));

    const due = steps.filter((step) => {
      const delay = Math.max(
        this.retries.delayFor(idOf(step)),
        step.action === 'check' ? this.lookAt - Date.now() : 0,
      );
      if (delay > 0) this.alarm.setIn(delay);
      return delay <= 0 && !wasBusy.has(idOf(step));
    });
    this.launch(
      world,
      due.filter(({ action }) => action !== 'check'),
    );
    this.launch(
      world,
      due.filter(({ action }) => action === 'check'),
    );
    if (isResync && this.busy.size === 0) this.sweep(world);
    this.reporter.passed(observed.map(({ health }) => health));
    this.alarm.setIn(this.resyncAt - Date.now());
  }

  private sweep(world: World): void {
    const work = removeStrays(this.context, world)
      .catch((error: unknown) =>
        this.context.progress.note(`cannot clear what a killed command left: ${explain(error)}`),
      )
      .finally(() => this.busy.delete('sweep'));
    this.busy.set('sweep', work);
  }

  /** Works in the background, so that a slow session does not hold up the next event. */
  private launch(world: World, steps: Step[]): void {
    if (steps.length === 0) return;
    const began = Date.now();
    const isLook = steps[0]?.action === 'check';
    if (isLook) this.lookAt = began + LOOK_EVERY_MS;
    const ids = steps.map((step) => sessionId(identityOf(step)));
    const work = runSteps(this.context, world, steps)
      .then((results) => {
        // Where a look needs a probe container, it may take a tenth of the time at most.
        if (isLook && this.lookAt > 0 && results.every(({ action }) => action === 'keep')) {
          this.lookAt = Math.max(this.lookAt, began + 10 * (Date.now() - began));
        }
        results.forEach((result) => this.record(result));
      })
      .catch((error: unknown) => this.reporter.disconnected(explain(error)))
      .finally(() => {
        for (const id of ids) this.busy.delete(id);
        this.alarm.setIn(isLook ? this.lookAt - Date.now() : SETTLE_MS);
      });
    for (const id of ids) this.busy.set(id, work);
  }

  private record(result: Result): void {
    const id = sessionId(result.identity);
    if (this.context.signal.aborted) return;
    if (result.error) {
      this.reporter.result(result, this.retries.failed(id, explain(result.error)));
    } else if (result.action !== 'keep') {
      this.retries.succeeded(id);
      this.reporter.result(result, true);
    }
  }
}
