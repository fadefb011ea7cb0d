import type { Engine } from '../../docker/client';
import type { Session } from '../../model/session';
import type { Listing } from '../../model/snapshot';
import { readDetails } from '../observe/listing';
import { containersToFollow, followService, needsAlias } from '../plan/follow-service';
import { compare } from '../plan/steps';

/**
 * The ids of the sessions that need a change, such as a reset of lost connections or an alias for a stopped
 * service. Call `readHealth` for the sessions first.
 */
export async function idsDueForChange(
  engine: Engine,
  listing: Listing,
  sessions: Session[],
): Promise<string[]> {
  const followed = sessions.flatMap((each) => containersToFollow(each, listing));
  await readDetails(
    engine,
    listing,
    followed.map(({ id }) => id),
  );
  const wanted = sessions.map((each) => followService(each, listing, needsAlias(each, listing)));
  return compare(wanted, sessions, listing).flatMap(({ action, current }) =>
    current && action !== 'keep' && action !== 'check' ? current.id : [],
  );
}
