import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Engine } from '../docker/client';
import { withoutAbort, type Context } from '../docker/context';
import { currentGuards, withGuards } from '../docker/guards';
import { describeHolder, holderState, thisHolder } from '../docker/holder';
import { createRecordVolume, findVolume, removeVolume } from '../docker/volumes';
import { PortsideError } from '../model/errors';
import type { Volume } from '../model/inventory';
import { isManaged, managedField } from '../model/labels';
import { digest, filterAsync } from '../util/collections';
import {
  canExpire,
  EXPIRY_MS,
  listLocks,
  lookAtLocks,
  RENEW_EVERY_MS,
  renewalsOf,
  renewedToken,
  startTerm,
  tokenOf,
} from './leases';

// A lock is an empty volume. Creating one is atomic, the first labels win, and it costs a few
// milliseconds where a container costs tens. leases.ts says how a lock is renewed, and when it expires.
//
// Whoever holds several locks takes them in this order, so that no two wait for each other:
//   1. A new connection's session of neighbours.
//   2. One other session, or a stray volume that is being cleared. A plan in which sessions swap ports first
//      takes, by id, those that release theirs.
//   3. The sessions of neighbours that must give up a port to that session, by id.
//   4. The addresses of networks, by the network's name.
//   5. The names and ports that only one session may have, or a shared container.
//   6. The turn to break a lock, or to confirm one that was renewed late.
// The locks of users' volumes (by id), of the keeper and of the controller's container are held with
// none of 1 to 5.

/** Longer than any sidecar may take to start. */
const MAX_WAIT_MS = 240_000;
const POLL_MS = 500;
const held = new Set<string>();

/** Returns a lock's id for anything but a session, whose lock has the session's own id. */
export function lockId(...what: string[]): string {
  return digest(what).slice(0, 8);
}

function lockName(id: string): string {
  return `portside-lock-${id}`;
}

function idOfLock({ name }: Volume): string {
  return name.slice(lockName('').length);
}

/** A holder was silent for so long that its lock was taken away. */
export class LockLostError extends PortsideError {
  constructor(readonly id: string) {
    super(
      'another Portside took over while this one was suspended or cut off from the engine',
      'See `portside status` for what is left, and try again.',
      'CONFLICT',
    );
  }
}

export async function isAbandoned(engine: Engine, lock: Volume): Promise<boolean> {
  const renewed = renewedToken(lock);
  if (renewed) return !(await listLocks(engine)).some((each) => tokenOf(each) === renewed);
  const state = await holderState(engine, managedField(lock, 'holder'));
  if (state === 'self') return !held.has(tokenOf(lock));
  if (state === 'dead') return true;
  return canExpire(lock) && (await lookAtLocks(engine)).silentMs(lock) >= EXPIRY_MS;
}

/** The ids of the sessions and other things that a process is changing at this moment. */
async function idsInChange(engine: Engine): Promise<Set<string>> {
  const locks = (await listLocks(engine)).filter((lock) => !renewedToken(lock));
  const live = await filterAsync(locks, async (lock) => !(await isAbandoned(engine, lock)));
  return new Set(live.map(idOfLock));
}

/** Returns the ids of what was being changed when the watch began, or is being changed now. */
export type ReadChanges = () => Promise<Set<string>>;

/**
 * Call this before listing the engine, and its result afterwards. A listing can show a session half changed,
 * both if the change has ended since and if it began only meanwhile.
 */
export async function beginWatchingChanges(engine: Engine): Promise<ReadChanges> {
  const before = await idsInChange(engine);
  return async () => new Set([...before, ...(await idsInChange(engine))]);
}

/**
 * Runs work that breaks or confirms a lock, one process at a time. Several may find the lock abandoned at once,
 * and its holder may wake just then, so without turns one could remove a lock that another has just taken or
 * renewed.
 */
function inTurn<T>(
  context: Context,
  name: string,
  token: string,
  work: () => Promise<T>,
): Promise<T> {
  return withLock(context, lockId('break', name, token), work);
}

function breakLock(context: Context, lock: Volume): Promise<void> {
  const { engine } = context;
  return inTurn(context, lock.name, tokenOf(lock), async () => {
    const all = await listLocks(engine);
    const isSame = all.some((each) => each.name === lock.name && tokenOf(each) === tokenOf(lock));
    if (!isSame || !(await isAbandoned(engine, lock))) return;
    for (const { name } of [lock, ...renewalsOf(lock, all)]) await removeVolume(engine, name);
  });
}

/**
 * Watches the locks that are held now, until each is released, renewed or known to be abandoned.
 * Returns the ids of those that expired.
 */
export async function awaitExpiries({ engine, signal, progress }: Context): Promise<string[]> {
  const expired: string[] = [];
  let open = (await lookAtLocks(engine)).locks.filter(canExpire);
  while (open.length > 0) {
    const gone = await filterAsync(open, async (lock) =>
      ['dead', 'self'].includes(await holderState(engine, managedField(lock, 'holder'))),
    );
    open = open.filter((lock) => !gone.includes(lock));
    const [first] = open;
    if (!first) break;
    progress.step(`Waiting for ${describeHolder(managedField(first, 'holder'))}`);
    await sleep(POLL_MS, undefined, { signal });
    const { silentMs } = await lookAtLocks(engine);
    const over = open.filter((lock) => silentMs(lock) >= EXPIRY_MS);
    expired.push(...over.map(idOfLock));
    open = open.filter((lock) => silentMs(lock) > 0 && !over.includes(lock));
  }
  return expired;
}

/** Removes all abandoned locks, since a killed process may have held one that nobody asks for again. */
export async function breakAbandonedLocks(context: Context): Promise<void> {
  await awaitExpiries(context);
  for (const lock of await listLocks(context.engine)) {
    if (await isAbandoned(context.engine, lock)) await breakLock(context, lock);
  }
}

/**
 * Keeps trying to remove a lock that could not be released, as when the engine was restarting.
 * Otherwise it would block earlier releases until this process ends.
 */
function releaseLater(context: Context, token: string): void {
  const retry = async (): Promise<void> => {
    for (const lock of await listLocks(context.engine)) {
      if ([tokenOf(lock), renewedToken(lock)].includes(token)) await breakLock(context, lock);
    }
  };
  const attempt = (): void => void withGuards([], retry).catch(() => releaseLater(context, token));
  setTimeout(attempt, 1000).unref();
}

/** One holding of a lock, from the wait for it to its release. */
class Lease {
  readonly token = randomUUID();
  isLost = false;
  private readonly name: string;
  private holder = '';
  private isTrusted = (): boolean => false;
  private isOver = false;
  private timer: NodeJS.Timeout | undefined;
  private renewing: Promise<void> | undefined;
  /** The names of the renewals that may exist, oldest first. */
  private readonly renewals: string[] = [];

  constructor(
    private readonly context: Context,
    private readonly id: string,
  ) {
    this.name = lockName(id);
  }

  /** Takes the lock. Returns whether another holder had to be waited for. */
  async acquire(): Promise<boolean> {
    const { context, name, token } = this;
    const { engine, signal, progress } = context;
    const holder = (this.holder = await thisHolder(engine));
    const began = Date.now();
    for (let tries = 0; ; tries++) {
      this.isTrusted = startTerm();
      const fields = { type: 'lock', holder, token, since: String(Date.now()), renewed: 'true' };
      await createRecordVolume(engine, name, fields);
      const lock = await findVolume(engine, name);
      if (!lock) continue;
      if (!isManaged(lock)) {
        throw new PortsideError(`the volume ${name} is not Portside's`, 'Use another name.');
      }
      if (tokenOf(lock) === token) {
        // A renewal that fails is made up for by the next one, or by the guard.
        const renew = (): void => void this.renew().catch(() => undefined);
        this.timer = setInterval(renew, RENEW_EVERY_MS).unref();
        return tries > 0;
      }

      const rival = describeHolder(managedField(lock, 'holder'));
      // `since` is by the holder's clock, so it counts only for a lock that cannot expire.
      const heldMs = canExpire(lock)
        ? tries * POLL_MS
        : Date.now() - Math.min(began, Number(managedField(lock, 'since')));
      if (await isAbandoned(engine, lock)) {
        await breakLock(context, lock);
      } else if (heldMs > MAX_WAIT_MS) {
        const hint = `Let it finish, or end it. If it is gone, run \`docker volume rm ${name}\`.`;
        throw new PortsideError(
          `${rival} has held the lock for this for minutes`,
          hint,
          'CONFLICT',
        );
      }
      if (tries === 5) progress.step(`Waiting for ${rival}`);
      await sleep(Math.min(tries * 20, POLL_MS), undefined, { signal });
    }
  }

  /**
   * Throws if the lock is lost. This runs before each change to the engine, and asks the engine only if a
   * renewal is overdue.
   */
  readonly guard = async (): Promise<void> => {
    // The first renewal may be one that was under way when this process was suspended.
    for (let tries = 0; tries < 2 && !this.isOver && !this.isTrusted(); tries++) await this.renew();
    if (this.isLost && !this.isOver) throw new LockLostError(this.id);
  };

  private renew(): Promise<void> {
    this.renewing ??= withGuards([], () => this.addRenewal()).finally(
      () => (this.renewing = undefined),
    );
    return this.renewing;
  }

  private async addRenewal(): Promise<void> {
    if (this.isLost) return;
    const { context, holder, token } = this;
    const isTrusted = startTerm();
    const name = lockName(lockId(randomUUID()));
    this.renewals.push(name);
    await createRecordVolume(context.engine, name, {
      type: 'lock',
      holder,
      token: name,
      renews: token,
    });
    // Someone may have seen the lock expire before this renewal came, and be about to break it.
    if (!this.isTrusted()) {
      this.isLost = !(await inTurn(withoutAbort(context), this.name, token, () => this.isOurs()));
    }
    this.isTrusted = isTrusted;
    await this.removeRenewals(1);
  }

  private async removeRenewals(kept: number): Promise<void> {
    for (const name of this.renewals.slice(0, this.renewals.length - kept)) {
      await removeVolume(this.context.engine, name);
      this.renewals.shift();
    }
  }

  private async isOurs(): Promise<boolean> {
    const lock = await findVolume(this.context.engine, this.name);
    return lock !== undefined && tokenOf(lock) === this.token;
  }

  async release(): Promise<void> {
    clearInterval(this.timer);
    try {
      await this.renewing?.catch(() => undefined);
      // The lock may have expired, or someone may have removed it by hand. It can be another's by now.
      if (await this.isOurs()) {
        await withGuards([this.guard], () => removeVolume(this.context.engine, this.name));
      } else {
        this.isLost ||= !this.isTrusted();
      }
    } finally {
      this.isOver = true;
      await withGuards([], () => this.removeRenewals(0));
    }
  }
}

/**
 * Lets one process at a time change a thing. If the lock is lost meanwhile, the work's further changes
 * to the engine are refused, and this throws a LockLostError.
 */
export async function withLock<T>(
  context: Context,
  id: string,
  work: (hasWaited: boolean) => Promise<T>,
): Promise<T> {
  const lease = new Lease(context, id);
  const mayRemain = (error: unknown): never => {
    releaseLater(withoutAbort(context), lease.token);
    throw error;
  };
  const release = async (): Promise<void> => {
    await lease.release().catch(mayRemain);
    if (lease.isLost) throw new LockLostError(id);
  };
  held.add(lease.token);
  try {
    const hasWaited = await lease.acquire().catch(mayRemain);
    try {
      return await withGuards([...currentGuards(), lease.guard], () => work(hasWaited));
    } finally {
      await release();
    }
  } finally {
    held.delete(lease.token);
  }
}

/** Holds several locks of one rank. They are taken by id, as the order above says. */
export function withLocks<T>(context: Context, ids: string[], work: () => Promise<T>): Promise<T> {
  const [first, ...others] = ids.toSorted();
  return first === undefined
    ? work()
    : withLock(context, first, () => withLocks(context, others, work));
}
