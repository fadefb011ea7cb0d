// Writes routes in the forms that routes.lua and listeners.lua read.
import { familyOf } from '../../model/addresses';
import { hostOf, type Route, type SessionRecord } from '../../model/session';
import { bindingsOf, familyToward, lookupOf } from '../ends';
import type { RelayJob } from '../relay';

/** The name by which the Lua programs know a route and its sockets. */
export function keyOf({ address, listen }: Route): string {
  return `${address}:${listen}`;
}

/** How a route reaches its destination, as routes.lua reads it. */
export function wayOf(session: SessionRecord, route: Route): string {
  const host = hostOf(route.via);
  if (host) return `host,${familyToward(session, route) ?? ''},${host}`;
  const { families, scope } = lookupOf(session, route);
  return `listener,${families},${scope}`;
}

/** The sockets of these routes, as listeners.lua reads them. */
export function socketList(job: RelayJob): string {
  const sockets = job.routes.flatMap((route) =>
    bindingsOf(job, route).map(({ address, isDual }) => {
      const families = isDual ? 46 : familyOf(address);
      return `${keyOf(route)}=${address},${route.inner},${families}`;
    }),
  );
  return sockets.join(' ');
}
