import { withoutAbort, type Context } from '../../docker/context';
import { messageWithHint } from '../../model/errors';
import { containerIds, runningSidecars, type Session } from '../../model/session';
import type { Obstacles } from '../../model/snapshot';
import { isSameSpec, isSameStart } from '../../model/spec';
import { stopSidecars } from '../../resets/stop-sidecars';
import { refuseConflictingSessions } from '../../routing/conflicts';
import { lockId, withLock, withLocks } from '../../state/locks';
import { findStopMark } from '../../state/marks';
import { groupBy, mapLimited } from '../../util/collections';
import { withHealth } from '../observe/health';
import { readListing, readSession } from '../observe/listing';
import { stopsContainers } from '../plan/operations';
import { idOf, takesNewPort, type Plan, type Step } from '../plan/steps';
import { applyChange } from './change';
import { launchAll } from './launch';
import { makePlan } from './make-plan';
import { withRoomFor } from './make-room';
import { recordObstacle, noObstacles } from './obstacles';
import { removeSession } from './remove';
import type { Exclusively } from './transaction';

/** Gets each step as soon as it is over, while others of its plan may still run. */
type OnDone = (result: Step) => void;

const MAX_ATTEMPTS = 20;
/** Earlier releases take the same lock, so its id must stay. */
const EXCLUSIVE_LOCK = lockId('claims');

async function replan(context: Context, step: Step, known?: Obstacles): Promise<Step> {
  const { action, declaration, mustStart, yielded } = step;
  const listing = await readListing(context.engine);
  const current = listing.sessions.find(({ id }) => id === idOf(step));
  const observed = await withHealth(context.engine, listing, current ? [current] : []);
  const sessions = listing.sessions.filter(({ id }) => !yielded?.includes(id));
  const fresh = { action, declaration, current, mustStart, yielded };
  return (await makePlan(context, { ...observed, sessions }, [fresh], known))[0] ?? step;
}

/**
 * Returns a function that creates the session's sidecars under a lock, after a last check for conflicts. The
 * kernel decides a race for a host port, but for a name or a redirected port the first session to take this lock
 * wins.
 */
function exclusivelyFor(context: Context, session: Session, yielded: string[] = []): Exclusively {
  return (create) =>
    withLock(context, EXCLUSIVE_LOCK, async () => {
      const { sessions, containers } = await readListing(context.engine);
      const others = sessions.filter(({ id }) => id !== session.id && !yielded.includes(id));
      refuseConflictingSessions(session, others, containers);
      return create();
    });
}

/** Applies a step whose lock the caller holds, and plans again where a start shows an obstacle. */
export async function applyLockedStep(context: Context, first: Step): Promise<Step> {
  const known = noObstacles();
  for (let step = first, tries = 1; ; tries++) {
    const { change, yielded } = step;
    if (step.error) throw step.error as Error;
    if (!change) return step;
    try {
      await withRoomFor(context, [change.session], change.inTheWay, applyLockedStep, () =>
        applyChange(context, change, exclusivelyFor(context, change.session, yielded)),
      );
      return { ...step, session: (await readSession(context.engine, idOf(step))) ?? step.session };
    } catch (error) {
      if (tries === MAX_ATTEMPTS || !(await recordObstacle(context.engine, error, step, known))) {
        throw error;
      }
    }
    step = await replan(context, step, known);
  }
}

/** Whether a user has stopped or changed the session since an unattended plan was made. The user's change wins. */
async function isSuperseded(
  { engine, unattended }: Context,
  step: Step,
  now?: Session,
): Promise<boolean> {
  if (!unattended) return false;
  // `portside start` clears the mark last, so a session that has just lost its mark was started again.
  if (step.isMarked && !(await findStopMark(engine, idOf(step)))) return true;
  if (!step.current) return Boolean(await findStopMark(engine, idOf(step)));
  return (
    !isSameSpec(now, step.current) ||
    !isSameStart(now.origin, step.current.origin) ||
    now.endsAt !== step.current.endsAt
  );
}

function stateOf(session: Session | undefined): string | undefined {
  return session?.sidecars.map(({ container }) => container.id + container.state).join();
}

/**
 * Applies a step under its session's lock. A failure is returned in the step's `error`, so that the other steps
 * go on.
 */
async function applyStep(context: Context, step: Step): Promise<Step> {
  if (step.error || step.action === 'keep') return step;
  try {
    context.signal.throwIfAborted();
    const apply = async (hasWaited: boolean): Promise<Step> => {
      const now = await readSession(context.engine, idOf(step));
      if (await isSuperseded(context, step, now)) return { ...step, action: 'keep', session: now };
      if (step.action === 'remove') {
        return now ? removeSession(context, now).then(() => step) : step;
      }
      const isStale = hasWaited || stateOf(now) !== stateOf(step.current) || takesNewPort(step);
      return applyLockedStep(context, isStale ? await replan(context, step) : step);
    };
    // `applyPlan` holds the lock of a session that yields.
    return await (step.yieldsAt ? apply(true) : withLock(context, idOf(step), apply));
  } catch (error) {
    return { ...step, session: undefined, error };
  }
}

function runningSidecarIds({ current }: Step): string[] {
  return containerIds(runningSidecars(current ? [current] : []));
}

async function applyWaves(context: Context, plan: Plan, onDone?: OnDone): Promise<Plan> {
  const done = new Map<Step, Step>();
  const yielding = plan.filter(({ yieldsAt }) => yieldsAt);
  for (const [wave, steps] of [...groupBy(plan, (step) => step.wave ?? 0)].sort(
    ([a], [b]) => a - b,
  )) {
    const due = yielding.filter((step) => (step.yieldsAt ?? 0) <= wave && !done.has(step));
    await stopSidecars(context, due.flatMap(runningSidecarIds));
    const apply = async (step: Step): Promise<void> => {
      const result = await applyStep(context, { ...step, yielded: due.map(idOf) });
      done.set(step, result);
      onDone?.(result);
    };
    // A step that stops a user's container mostly waits, so it does not count against the limit on parallel
    // steps.
    const slow = steps.filter(({ change }) => change && stopsContainers(change));
    const quick = steps.filter((step) => !slow.includes(step));
    await Promise.all([...slow.map(apply), mapLimited(quick, apply)]);
  }
  for (const step of yielding.filter((each) => done.get(each)?.error)) {
    await launchAll(withoutAbort(context), runningSidecarIds(step)).catch((error: unknown) =>
      context.progress.note(
        `Could not start ${step.declaration.name} again: ${messageWithHint(error)}`,
      ),
    );
  }
  return plan.map((step) => done.get(step) ?? step);
}

/** Applies a plan, and returns it as it turned out. */
export function applyPlan(context: Context, plan: Plan, onDone?: OnDone): Promise<Plan> {
  // A session that releases its ports for a swap looks broken meanwhile, and a repair would take them back.
  const yielding = plan.filter(({ yieldsAt }) => yieldsAt).map(idOf);
  return withLocks(context, yielding, () => applyWaves(context, plan, onDone));
}
