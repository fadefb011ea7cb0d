import type { ResolvedSpec } from '../kinds/kind';
import { imageOf, type Definition } from '../model/definition';
import { hasFilter } from '../model/filter';
import { namespaceOf } from '../model/inventory';
import { SPLITTER_PORTS } from '../model/ports';
import { sessionId } from '../model/spec';
import { SPLITTER_ENVIRONMENT, SPLITTER_SCRIPT } from '../relays/filter';
import ownAddresses from './own-addresses.sh?raw';

export type Splitter = Definition & { place: { type: 'container' } };

/**
 * The splitters that a session's filter needs, one in each replica. Where one runs already, the new
 * one only tells it to expect the session, and exits.
 */
export function splittersFor(resolved: ResolvedSpec): Splitter[] {
  const { spec, target, snapshot } = resolved;
  if (!hasFilter(spec)) return [];
  return target.diverted.map((replica) => ({
    image: imageOf(resolved),
    place: { type: 'container', id: namespaceOf(replica, snapshot.containers).id },
    script: `${ownAddresses}\n${SPLITTER_SCRIPT}`,
    args: [sessionId(resolved), String(SPLITTER_PORTS.first), String(SPLITTER_PORTS.last)],
    environment: SPLITTER_ENVIRONMENT,
    capabilities: ['NET_ADMIN'],
  }));
}
