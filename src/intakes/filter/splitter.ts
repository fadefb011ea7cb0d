import { hostsOf } from '../../kinds';
import type { ResolvedSpec } from '../../kinds/kind';
import { imageOf, SPLITTER_GROUP } from '../../model/definition';
import { isActive, namespaceOf } from '../../model/inventory';
import { SPLITTER_PORTS } from '../../model/ports';
import type { Session } from '../../model/session';
import { hasSplitter, type Listing } from '../../model/snapshot';
import { sessionId } from '../../model/spec';
import { SPLITTER_ENVIRONMENT, SPLITTER_SCRIPT } from '../../relays/filter';
import ownAddresses from '../../relays/own-addresses.sh?raw';
import type { Splitter } from '../intake';

/**
 * The splitters that a session's filter needs, one in each replica. Where one runs already, the new
 * one only tells it to expect the session, and exits.
 */
export function splittersFor(resolved: ResolvedSpec): Splitter[] {
  const { target, snapshot } = resolved;
  return target.diverted.map((replica) => ({
    image: imageOf(resolved),
    place: { type: 'container', id: namespaceOf(replica, snapshot.containers).id },
    script: `${ownAddresses}\n${SPLITTER_SCRIPT}`,
    args: [sessionId(resolved), String(SPLITTER_PORTS.first), String(SPLITTER_PORTS.last)],
    environment: SPLITTER_ENVIRONMENT,
    group: SPLITTER_GROUP,
    capabilities: ['NET_ADMIN'],
  }));
}

export function whySplitterIsGone(session: Session, listing: Listing): string | undefined {
  const { containers } = listing;
  const unsplit = hostsOf(session, listing)
    .filter(isActive)
    .find((replica) => !hasSplitter(listing, namespaceOf(replica, containers).id));
  return unsplit && `the splitter in ${unsplit.name} is gone, so the container gets every request`;
}
