import { mapFew } from '../model/collections';
import { sessionId, type SessionSet, type SetOwner } from '../model/spec';
import { runSteps } from './batch';
import type { Context } from './context';
import { clearStopMark, isClaimed, listStopMarks } from './marks';
import { observe, type World } from './observe';
import { planSessions, sparingOthers, type Step } from './plan';
import { examine } from './status';
import { identityOf, type Result } from './steps';
import { stopSession } from './stop';

async function planFor({ engine }: Context, file: SessionSet): Promise<[World, Step[]]> {
  const world = await observe(engine);
  const members = world.sessions.filter(
    ({ source, set }) => source === 'file' && set === file.name,
  );
  const steps = planSessions(file.declarations, await examine(engine, world, members));
  return [world, sparingOthers(steps, file)];
}

async function clearMarks({ engine }: Context, file: SessionSet): Promise<void> {
  const declared = file.declarations.map(sessionId);
  for (const { id, source, set, session } of await listStopMarks(engine)) {
    if (source !== 'file' || set !== file.name) continue;
    if (declared.includes(id) || !(session && file.otherFile(session)))
      await clearStopMark(engine, id);
  }
}

/** What `up` would do. */
export async function planSet(context: Context, set: SessionSet): Promise<Result[]> {
  return runSteps({ ...context, isRehearsal: true }, ...(await planFor(context, set)));
}

export async function bringUp(context: Context, set: SessionSet): Promise<Result[]> {
  await clearMarks(context, set);
  const results = await runSteps(context, ...(await planFor(context, set)));
  context.signal.throwIfAborted();
  return results;
}

export async function takeSetDown(context: Context, owner: SetOwner): Promise<Result[]> {
  const emptied = { ...owner, declarations: [] };
  const isKept = await isClaimed(context.engine, owner.name);
  if (!isKept) await clearMarks(context, emptied);
  const [, steps] = await planFor(context, emptied);
  return mapFew(steps.map(identityOf), async (identity): Promise<Result> => {
    const error = await stopSession(context, sessionId(identity), isKept).catch(
      (failure: unknown) => failure,
    );
    return { identity, action: 'remove', error };
  });
}
