import pLimit from 'p-limit';
import { sessionId, type SessionSet } from '../model/spec';
import { runSteps, SESSIONS_AT_ONCE } from './batch';
import type { Context } from './context';
import { wouldChange } from './converge';
import { clearStopMark, isClaimed, listStopMarks } from './marks';
import { observe, type World } from './observe';
import { planSessions, type Step } from './plan';
import { examine } from './status';
import { identityOf, type Result } from './steps';
import { stopSession } from './stop';

async function planFor(
  { engine }: Context,
  { name, declarations }: SessionSet,
): Promise<[World, Step[]]> {
  const world = await observe(engine);
  const members = world.sessions.filter(({ source, set }) => source === 'file' && set === name);
  return [world, planSessions(declarations, await examine(engine, world, members))];
}

async function clearMarks({ engine }: Context, name: string): Promise<void> {
  for (const { id, source, set } of await listStopMarks(engine)) {
    if (source === 'file' && set === name) await clearStopMark(engine, id);
  }
}

/** What `up` would do. */
export async function planSet(context: Context, set: SessionSet): Promise<Result[]> {
  const [world, steps] = await planFor(context, set);
  return pLimit(SESSIONS_AT_ONCE).map(steps, async (step): Promise<Result> => {
    const identity = identityOf(step);
    if (step.action !== 'check') return { identity, action: step.action };
    const job = {
      declaration: step.declaration,
      world,
      current: step.observed.session,
      mayWait: true,
    };
    return {
      identity,
      action: (await wouldChange(context, job).catch(() => true)) ? 'mend' : 'keep',
    };
  });
}

export async function bringUp(context: Context, set: SessionSet): Promise<Result[]> {
  await clearMarks(context, set.name);
  const results = await runSteps(context, ...(await planFor(context, set)));
  context.signal.throwIfAborted();
  return results;
}

export async function takeSetDown(context: Context, name: string): Promise<Result[]> {
  const isKept = await isClaimed(context.engine, name);
  if (!isKept) await clearMarks(context, name);
  const [, steps] = await planFor(context, { name, declarations: [] });
  return pLimit(SESSIONS_AT_ONCE).map(steps.map(identityOf), async (identity): Promise<Result> => {
    const error = await stopSession(context, sessionId(identity), isKept).catch(
      (failure: unknown) => failure,
    );
    return { identity, action: 'remove', error };
  });
}
