import { setTimeout as sleep } from 'node:timers/promises';
import type { Logger } from 'pino';
import { withoutAbort, type Context } from '../docker/context';
import { messageWithHint } from '../model/errors';
import type { Session } from '../model/session';
import { removeAbandonedFiles, removeAbandonedHelpers } from '../reconcile/operations/prune';
import { KeeperRecordFile, SILENCE_MS } from '../state/keeper-record';
import { breakAbandonedLocks, withLock } from '../state/locks';
import { settleAll } from '../util/collections';
import { CarrierWatch } from './carrier-watch';
import { Controller, type Reporter } from './controller';
import { progressTo, reporterTo } from './logging';
import { limitMemoryUse } from './memory';
import { isKeeperNeeded, sessionsForKeeper, type KeeperConfig } from './start-keeper';

const TICK_MS = 1000;
/** A session is often stopped only to be started again. */
const GRACE_MS = 2000;
const ENGINE_WAIT_S = 600;

/**
 * The controller's loop in a background process. It only repairs sessions and starts killed carriers again,
 * and exits when no session needs it.
 */
export class Keeper {
  private readonly recordFile: KeeperRecordFile;
  private readonly leaving = new AbortController();
  private readonly context: Context;
  private readonly carriers: CarrierWatch;
  private readonly engineWaitMs: number;
  private idleSince: number | undefined;
  private goneSince: number | undefined;
  private touchedAt = Date.now();

  constructor(
    context: Context,
    private readonly config: KeeperConfig,
    private readonly log: Logger,
    private readonly env: NodeJS.ProcessEnv,
  ) {
    const signal = AbortSignal.any([context.signal, this.leaving.signal]);
    this.context = { ...context, signal, progress: progressTo(log), unattended: 'repairer' };
    this.carriers = new CarrierWatch(this.context, log, env);
    this.recordFile = new KeeperRecordFile(config.id, env);
    this.engineWaitMs = (Number(env.PORTSIDE_KEEPER_WAIT) || ENGINE_WAIT_S) * 1000;
  }

  async run(): Promise<void> {
    const shrinkSoon = limitMemoryUse();
    const logged = reporterTo(this.log);
    const reporter: Reporter = {
      ...logged,
      disconnected: (reason) => {
        this.goneSince ??= Date.now();
        logged.disconnected(reason);
      },
      passed: (sessions, listing) => {
        this.goneSince = undefined;
        const isIdle = sessions.length === 0 && this.carriers.isEmpty;
        this.idleSince = isIdle ? (this.idleSince ?? Date.now()) : undefined;
        logged.passed(sessions, listing);
        shrinkSoon();
      },
    };
    const pick = async (all: Session[]): Promise<Session[]> => {
      await this.carriers.follow(all);
      return sessionsForKeeper(this.context.engine, all);
    };
    const loop = new Controller(this.context, reporter, {
      role: 'keeper',
      env: this.env,
      pick,
    }).run();
    let reason: string | undefined;
    while (!(reason = await this.reasonToExit())) {
      if (this.goneSince === undefined) await this.carriers.reviveKilled();
      // An abort ends the wait, and is the next reason to exit.
      await sleep(TICK_MS, undefined, { signal: this.context.signal }).catch(() => undefined);
    }
    if (this.isOnRecord()) this.recordFile.clear();
    this.leaving.abort();
    this.log.info(`exiting: ${reason}`);
    await loop;
    if (this.goneSince !== undefined) return;
    const context = withoutAbort(this.context);
    await settleAll([
      breakAbandonedLocks(context),
      removeAbandonedHelpers(context),
      removeAbandonedFiles(context).then(() => undefined),
    ]).catch((error: unknown) =>
      this.log.warn(`cannot clear what killed commands left: ${messageWithHint(error)}`),
    );
  }

  private isOnRecord(): boolean {
    return this.recordFile.read()?.holder === this.config.record.holder;
  }

  private async reasonToExit(): Promise<string | undefined> {
    const isOver = (since: number | undefined, ms: number): boolean =>
      since !== undefined && Date.now() - since > ms;
    if (this.context.signal.aborted) return 'it was told to';
    if (!this.isOnRecord()) return 'another keeper has taken over, or its record was removed';
    if (isOver(this.touchedAt, SILENCE_MS / 2)) {
      this.recordFile.touch();
      this.touchedAt = Date.now();
    }
    if (isOver(this.goneSince, this.engineWaitMs)) return 'the engine is gone';
    const mayGo = this.goneSince === undefined && isOver(this.idleSince, GRACE_MS);
    const isUnneeded = mayGo && (await this.exitIfUnneeded().catch(() => !this.isOnRecord()));
    return isUnneeded ? 'no session needs it, or a controller keeps them' : undefined;
  }

  /**
   * Returns whether the keeper may exit. The record is removed before the check for sessions, so a command that
   * runs meanwhile either finds no keeper and starts one, or has its session seen here.
   */
  private exitIfUnneeded(): Promise<boolean> {
    return withLock(this.context, this.recordFile.id, async () => {
      if (!this.isOnRecord()) return true;
      this.recordFile.clear();
      const isNeeded = await isKeeperNeeded(this.context).catch(() => true);
      if (isNeeded) this.recordFile.write(this.config.record);
      return !isNeeded;
    });
  }
}
