import { withoutAbort, type Context } from '../../docker/context';
import { messageWithHint } from '../../model/errors';
import type { Session } from '../../model/session';
import { followsCallers, standsFor, takesName } from '../../routing/stand-ins';
import { applyPlan } from '../apply/apply';
import { makePlan } from '../apply/make-plan';
import { withHealth } from '../observe/health';
import { readListing } from '../observe/listing';
import { compare } from '../plan/steps';

/**
 * Points the exposed ports of a service at its alias, or back at the service. The keeper would do so too, but
 * only after the command has said that it is done. `changed` are sessions that have just started or stopped.
 * The caller holds no session's lock.
 */
export async function followAliases(
  given: Context,
  changed: (Session | undefined)[],
): Promise<void> {
  const aliases = changed.filter((each) => each !== undefined).filter(takesName);
  if (aliases.length === 0) return;
  // The repair counts as unattended, so that it does not bring back a session that is being stopped at the same
  // time.
  const context: Context = { ...withoutAbort(given), unattended: 'repairer' };
  const listed = await readListing(context.engine);
  const followers = listed.sessions.filter(
    (each) => followsCallers(each) && aliases.some((alias) => standsFor(alias, each, listed)),
  );
  const listing = await withHealth(context.engine, listed, followers, false);
  const steps = compare(followers, followers, listing).filter(({ action }) => action === 'mend');
  for (const { declaration, error } of await applyPlan(
    context,
    await makePlan(context, listing, steps),
  )) {
    if (error) {
      context.progress.note(`Cannot repair ${declaration.name}: ${messageWithHint(error)}`);
    }
  }
}
