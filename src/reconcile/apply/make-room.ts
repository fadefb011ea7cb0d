// A session of neighbours takes each neighbour's real port while it can, and gives way when the user needs one.
import { setTimeout as sleep } from 'node:timers/promises';
import type { Context } from '../../docker/context';
import { bindFault } from '../../docker/port-occupants';
import { hostPortOf, routeKey, routesBesides, type Route, type Session } from '../../model/session';
import { withLock } from '../../state/locks';
import { filterAsync, uniqueBy } from '../../util/collections';
import { withHealth } from '../observe/health';
import { readListing } from '../observe/listing';
import type { Step } from '../plan/steps';
import { makePlan } from './make-plan';

const RELEASE_MS = 10_000;

type Apply = (context: Context, step: Step) => Promise<Step>;

/**
 * Waits for these routes' ports on this machine to be freed, and returns the routes that are still bound at the
 * timeout. A tunnel's ports belong to another process, which closes them once it has seen the change.
 */
export async function awaitRelease({ signal }: Context, routes: Route[]): Promise<Route[]> {
  const isBound = async (route: Route): Promise<boolean> =>
    route.near === 'local' && (await bindFault(hostPortOf(route))) === 'EADDRINUSE';
  const deadline = Date.now() + RELEASE_MS;
  for (;;) {
    const bound = await filterAsync(uniqueBy(routes, routeKey), isBound);
    if (bound.length === 0 || Date.now() > deadline) return bound;
    await sleep(50, undefined, { signal });
  }
}

/** Plans a session again, as if the newcomers were there already. The caller holds its lock. Returns the routes that it gave up. */
async function giveWay(
  context: Context,
  id: string,
  newcomers: Session[],
  apply: Apply,
): Promise<Route[]> {
  const listing = await readListing(context.engine);
  const current = listing.sessions.find((each) => each.id === id);
  if (!current) return [];
  const observed = await withHealth(context.engine, listing, [current], false);
  const others = listing.sessions.filter((each) => !newcomers.some((own) => own.id === each.id));
  const step: Step = { action: 'check', declaration: current, current };
  const foreseen = { ...observed, sessions: [...others, ...newcomers] };
  const [planned = step] = await makePlan(context, foreseen, [step]);
  const { session = current } = await apply(context, planned);
  return routesBesides(current.routes, session.routes);
}

/**
 * Has sessions of neighbours give up the ports that the newcomers need, and keeps them from taking the ports back until
 * the work is done. Their own loops would give way too, but only after the newcomer had failed to bind.
 */
export async function withRoomFor<T>(
  context: Context,
  newcomers: Session[],
  inTheWay: string[],
  apply: Apply,
  work: () => Promise<T>,
): Promise<T> {
  // The locks are taken by id, in the order that state/locks.ts gives.
  const [id, ...others] = inTheWay.toSorted();
  if (id === undefined) return work();
  return withLock(context, id, async () => {
    await awaitRelease(context, await giveWay(context, id, newcomers, apply));
    return withRoomFor(context, newcomers, others, apply, work);
  });
}
