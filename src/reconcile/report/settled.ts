import type { Context } from '../../docker/context';
import { kindOf } from '../../kinds';
import { hasStarted, type Session } from '../../model/session';
import type { Listing } from '../../model/snapshot';
import { readDetails } from '../observe/listing';
import { containersToFollow, followService, needsAlias } from '../plan/follow-service';
import { compare, idOf, withoutExpired, type Step } from '../plan/steps';

/** Only a plan can tell whether a session that has never started can start now. */
async function idsAbleToStart(
  context: Context,
  listing: Listing,
  steps: Step[],
): Promise<string[]> {
  const waiting = steps.filter(
    ({ action, declaration, current }) =>
      action === 'check' && !hasStarted(current) && !kindOf(declaration.spec).discovery,
  );
  if (waiting.length === 0) return [];
  const { makePlan } = await import('../apply/make-plan');
  const dryRun: Context = { ...context, isDryRun: true, unattended: 'repairer' };
  const plan = await makePlan(dryRun, listing, waiting);
  return plan.filter(({ action }) => action !== 'keep').map(idOf);
}

/**
 * The ids of the sessions that need a change, such as a reset of lost connections or an alias for a stopped
 * service. The listing comes from `withHealth`.
 */
export async function idsDueForChange(
  context: Context,
  listing: Listing,
  sessions: Session[],
): Promise<string[]> {
  const followed = sessions.flatMap((each) => containersToFollow(each, listing));
  await readDetails(
    context.engine,
    listing,
    followed.map(({ id }) => id),
  );
  const wanted = sessions.map((each) => followService(each, listing, needsAlias(each, listing)));
  const steps = withoutExpired(compare(wanted, sessions, listing), listing);
  const due = steps.filter(({ action }) => action !== 'keep' && action !== 'check');
  return [...due.map(idOf), ...(await idsAbleToStart(context, listing, steps))];
}
