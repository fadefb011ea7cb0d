import type { Context } from '../docker/context';
import { mapFew } from '../model/collections';
import type { Listing } from '../model/snapshot';
import { sessionId, type SessionSet, type SetOwner } from '../model/spec';
import { isClaimed } from '../state/claims';
import { clearStopMark, listStopMarks } from '../state/marks';
import { applyPlan } from './apply';
import { readHealth, readListing } from './listing';
import { makePlan } from './snapshot';
import { compare, idOf, sparingOthers, type Plan, type Step } from './steps';
import { stopSession } from './stop';

async function compareSet({ engine }: Context, file: SessionSet): Promise<[Listing, Step[]]> {
  const listing = await readListing(engine);
  const members = listing.sessions.filter(
    ({ source, set }) => source === 'file' && set === file.name,
  );
  await readHealth(engine, listing, members);
  return [listing, sparingOthers(compare(file.declarations, members, listing), file)];
}

async function clearMarks({ engine }: Context, file: SessionSet): Promise<void> {
  const declared = file.declarations.map(sessionId);
  for (const { id, source, set, session } of await listStopMarks(engine)) {
    if (source !== 'file' || set !== file.name) continue;
    if (declared.includes(id) || !(session && file.otherFile(session)))
      await clearStopMark(engine, id);
  }
}

export async function planSet(context: Context, set: SessionSet): Promise<Plan> {
  return makePlan(context, ...(await compareSet(context, set)));
}

export async function bringUp(context: Context, set: SessionSet): Promise<Plan> {
  await clearMarks(context, set);
  return applyPlan(context, await planSet(context, set));
}

export async function takeSetDown(context: Context, owner: SetOwner): Promise<Plan> {
  const emptied = { ...owner, declarations: [] };
  const isKept = await isClaimed(context.engine, owner.name);
  if (!isKept) await clearMarks(context, emptied);
  const [, steps] = await compareSet(context, emptied);
  return mapFew(steps, (step) =>
    stopSession(context, idOf(step), isKept).then(
      () => step,
      (error: unknown) => ({ ...step, error }),
    ),
  );
}
