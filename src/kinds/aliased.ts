import { containersOf } from '../model/names';
import type { Session } from '../model/session';
import type { Listing } from '../model/snapshot';

/** The sessions that have taken a target's names on its networks. */
export function aliasesOf(target: string | null, listing: Listing): Session[] {
  const replicas = containersOf(listing.containers, target);
  return listing.sessions.filter(
    (each) =>
      !each.hostName &&
      each.attachments.some(({ aliases }) => aliases.length > 0) &&
      (each.target === target || containersOf(replicas, each.target).length > 0),
  );
}
