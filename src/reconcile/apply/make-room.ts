// A session of neighbours takes each neighbour's real port while it can, and gives way when the user needs one.
import { setTimeout as sleep } from 'node:timers/promises';
import type { Context } from '../../docker/context';
import { bindFault } from '../../docker/port-occupants';
import { hostPortOf, type Route, type Session } from '../../model/session';
import { withLock } from '../../state/locks';
import { filterAsync } from '../../util/collections';
import { readHealth, readListing } from '../observe/listing';
import type { Step } from '../plan/steps';
import { makePlan } from './make-plan';

const RELEASE_MS = 10_000;

type Apply = (context: Context, step: Step) => Promise<Step>;

/** The ports of a tunnel belong to another process, which closes them once it has seen the change. */
async function awaitRelease({ signal }: Context, routes: Route[]): Promise<void> {
  const isBound = async (route: Route): Promise<boolean> =>
    route.near === 'local' && (await bindFault(hostPortOf(route))) === 'EADDRINUSE';
  const deadline = Date.now() + RELEASE_MS;
  while ((await filterAsync(routes, isBound)).length > 0 && Date.now() < deadline) {
    await sleep(50, undefined, { signal });
  }
}

/** Plans a session again, as if the newcomers were there already. The caller holds its lock. */
async function giveWay(
  context: Context,
  id: string,
  newcomers: Session[],
  apply: Apply,
): Promise<void> {
  const listing = await readListing(context.engine);
  const current = listing.sessions.find((each) => each.id === id);
  if (!current) return;
  await readHealth(context.engine, listing, [current], false);
  const others = listing.sessions.filter((each) => !newcomers.some((own) => own.id === each.id));
  const step: Step = { action: 'check', declaration: current, current };
  const foreseen = { ...listing, sessions: [...others, ...newcomers] };
  const [planned = step] = await makePlan(context, foreseen, [step]);
  await apply(context, planned);
}

/**
 * Has sessions of neighbours give up these routes of theirs, and keeps them from taking the ports back until
 * the work is done. Their own loops would give way too, but only after the newcomer had failed to bind.
 */
export async function withRoomFor<T>(
  context: Context,
  newcomers: Session[],
  inTheWay: Map<string, Route[]>,
  apply: Apply,
  work: () => Promise<T>,
): Promise<T> {
  // Everyone takes the locks in the same order, so that no two wait for each other.
  const [id] = [...inTheWay.keys()].sort();
  if (id === undefined) return work();
  const others = new Map([...inTheWay].filter(([other]) => other !== id));
  return withLock(context, id, async () => {
    await giveWay(context, id, newcomers, apply);
    await awaitRelease(context, inTheWay.get(id) ?? []);
    return withRoomFor(context, newcomers, others, apply, work);
  });
}
