import { stopContainer } from '../engine/containers';
import { mapFew, settleAll } from '../model/collections';
import { explain } from '../model/errors';
import { isRunning } from '../model/inventory';
import type { Session } from '../model/session';
import { sessionId } from '../model/spec';
import { PortInUseError } from '../sidecar/host-ports';
import type { Context } from './context';
import { launch } from './launch';
import { observeSession, remember, type World } from './observe';
import type { Step } from './plan';
import { identityOf, runStep, type Result } from './steps';

/** Sessions that trade ports block each other, so one lets go first, and comes back if it must. */
async function tradePorts(
  context: Context,
  world: World,
  steps: Step[],
  yielding: Session,
): Promise<Result[]> {
  const ids = yielding.sidecars
    .filter(({ container }) => isRunning(container) && !context.isRehearsal)
    .map(({ container }) => container.id);
  await settleAll(ids.map((id) => stopContainer(context.engine, id, 0)));
  remember(world, yielding.id, undefined);
  const isOwn = (step: Step): boolean => sessionId(identityOf(step)) === yielding.id;
  const others = await runUntilStuck(
    context,
    world,
    steps.filter((step) => !isOwn(step)),
  );
  const results = [...others, ...(await runUntilStuck(context, world, steps.filter(isOwn)))];
  if (results.some(({ identity, error }) => error && sessionId(identity) === yielding.id)) {
    await settleAll(
      ids.map((id) => launch({ ...context, signal: new AbortController().signal }, id)),
    ).catch((error: unknown) =>
      context.progress.note(`Could not start ${yielding.name} again: ${explain(error)}`),
    );
  }
  return results;
}

function blockerOf({ error }: Result): string | undefined {
  return error instanceof PortInUseError ? error.holder.sessionId : undefined;
}

/** Tries a step again once the session that held its port has moved on. */
async function runUntilStuck(context: Context, world: World, steps: Step[]): Promise<Result[]> {
  const results = await mapFew(steps, (step) => runStep(context, world, step));
  const isBlocked = (index: number): boolean =>
    results[index] !== undefined && blockerOf(results[index]) !== undefined;
  const blocked = steps.filter((_, index) => isBlocked(index));
  if (blocked.length === 0 || blocked.length === steps.length) return results;
  return [
    ...results.filter((_, index) => !isBlocked(index)),
    ...(await runUntilStuck(context, world, blocked)),
  ];
}

/** A session that waits, through others, for itself. */
function findCycle(results: Result[]): string | undefined {
  const blockers = new Map(
    results.map((result) => [sessionId(result.identity), blockerOf(result)]),
  );
  return [...blockers.keys()].find((start) => {
    let id: string | undefined = start;
    for (let hops = 0; id && hops < blockers.size; hops++)
      if ((id = blockers.get(id)) === start) return true;
    return false;
  });
}

/** Runs a plan, in the order that frees ports for those who need them. */
export async function runSteps(context: Context, world: World, steps: Step[]): Promise<Result[]> {
  const results = new Map<string, Result>();
  const keep = (batch: Result[]): void =>
    batch.forEach((result) => results.set(sessionId(result.identity), result));
  const isRemoval = ({ action }: Step): boolean => action === 'remove';
  keep(await runUntilStuck(context, world, steps.filter(isRemoval)));
  keep(
    await runUntilStuck(
      context,
      world,
      steps.filter((step) => !isRemoval(step)),
    ),
  );
  const tried = new Set<string>();
  for (let id; (id = findCycle([...results.values()])) && !tried.has(id); tried.add(id)) {
    const yielding = await observeSession(context.engine, id);
    const stuck = steps.filter(
      (step) => results.get(sessionId(identityOf(step)))?.error instanceof PortInUseError,
    );
    if (yielding) keep(await tradePorts(context, world, stuck, yielding));
  }
  return steps.flatMap((step) => results.get(sessionId(identityOf(step))) ?? []);
}
