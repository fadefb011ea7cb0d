import type { Path } from '../../model/session';
import type { PathFinder } from '../relay';

/**
 * The path of a relay that drains: a `retarget` replaces only the far end, which then finishes its open
 * connections. So there must be a far end, and the near end must do no more than listen.
 */
export function drainingPath(finder: PathFinder, avoidsPublishing: boolean): Path {
  const { spec, origin } = finder.resolved;
  // The hop is faster, but needs the keeper. So it is preferred only if the user chose the relay.
  const prefersHop = Boolean(spec.relay ?? origin.relay);
  return finder.withFarEnd(finder.find({ prefersHop, avoidsPublishing }));
}
