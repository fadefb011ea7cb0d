import type { Context } from '../../docker/context';
import { UnknownNameError } from '../../model/errors';
import type { Listing } from '../../model/snapshot';
import { sessionId, type Declaration, type SessionSet, type SetOwner } from '../../model/spec';
import { isClaimed } from '../../state/claims';
import { clearStopMark, listStopMarks } from '../../state/marks';
import { mapLimited, namesOf, unique } from '../../util/collections';
import { quote, formatList, suggestion } from '../../util/text';
import { applyPlan } from '../apply/apply';
import { makePlan } from '../apply/make-plan';
import { withHealth } from '../observe/health';
import { readListing } from '../observe/listing';
import { compare, idOf, protectOtherFiles, type Plan, type Step } from '../plan/steps';
import { followAliases } from './follow-aliases';
import { returnPorts } from './return-ports';
import { stopSession } from './stop';

/** The names of the sessions that a command is limited to. An empty list means all. */
type Only = readonly string[];

function isMeant(only: Only, name: string): boolean {
  return only.length === 0 || only.includes(name);
}

/**
 * Compares a file with its running sessions. `others` lists more session names that count as known.
 */
async function compareSet(
  { engine }: Context,
  file: SessionSet,
  only: Only,
  others: { name: string }[] = [],
): Promise<[Listing, Step[]]> {
  const listed = await readListing(engine);
  const members = listed.sessions.filter(
    ({ source, set }) => source === 'file' && set === file.name,
  );
  const known = [...file.declarations, ...members, ...others];
  const unknown = only.find((name) => !namesOf(known).includes(name));
  if (unknown !== undefined) {
    const names = unique(namesOf(known));
    throw new UnknownNameError(
      `the set ${file.name} has no session named ${quote(unknown)}`,
      suggestion(unknown, names),
      names.length > 0 ? `It has ${formatList(names)}.` : undefined,
    );
  }
  const meant = <T extends { name: string }>(all: T[]): T[] =>
    all.filter(({ name }) => isMeant(only, name));
  const listing = await withHealth(engine, listed, meant(members));
  const steps = compare(meant(file.declarations), meant(members), listing).map((step) => {
    const error = step.action !== 'keep' && file.refusals?.get(step.declaration.name);
    return error ? { ...step, error } : step;
  });
  return [listing, protectOtherFiles(steps, file)];
}

async function clearMarks({ engine }: Context, file: SessionSet, only: Only): Promise<void> {
  const declared = file.declarations.map(sessionId);
  const named = only.map((name) => sessionId({ source: 'file', set: file.name, name }));
  for (const { id, source, set, session } of await listStopMarks(engine)) {
    if (source !== 'file' || set !== file.name || !isMeant(named, id)) continue;
    if (declared.includes(id) || !(session && file.otherFile(session))) {
      await clearStopMark(engine, id);
    }
  }
}

export async function planSet(context: Context, set: SessionSet, only: Only = []): Promise<Plan> {
  return makePlan(context, ...(await compareSet(context, set, only)));
}

export async function bringUp(context: Context, set: SessionSet, only: Only = []): Promise<Plan> {
  const compared = await compareSet(context, set, only);
  await clearMarks(context, set, only);
  const done = await applyPlan(context, await makePlan(context, ...compared));
  const changed = done.filter(({ action }) => action !== 'keep');
  await followAliases(
    context,
    changed.flatMap(({ current, session }) => [current, session]),
  );
  await returnPorts(
    context,
    changed.flatMap(({ current, error }) => (current && !error ? current : [])),
  );
  return done;
}

/** Stops a file's sessions. `declared` is the sessions in the file, as far as the file can be read. */
export async function takeSetDown(
  context: Context,
  owner: SetOwner,
  only: Only = [],
  declared: Declaration[] = [],
): Promise<Plan> {
  const emptied = { ...owner, declarations: [] };
  const [, steps] = await compareSet(context, emptied, only, declared);
  const isKept = await isClaimed(context.engine, owner.name);
  if (!isKept) await clearMarks(context, emptied, only);
  return mapLimited(steps, (step) =>
    stopSession(context, idOf(step), isKept).then(
      () => step,
      (error: unknown) => ({ ...step, error }),
    ),
  );
}
