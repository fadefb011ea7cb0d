// The sidecars through which a service answers or calls, while something else has its place.
import { composeService, hasOwnNamespace, type Container } from '../../model/inventory';
import { containersOf } from '../../model/names';
import { isFarEndRole } from '../../model/roles';
import { runningSidecars, type Session } from '../../model/session';
import type { Listing } from '../../model/snapshot';

/** The references of a target itself, and of its service if it is one container of a service. */
function referencesOf(target: string | null, { containers }: Listing): (string | null)[] {
  const services = containersOf(containers, target).flatMap((each) => composeService(each) ?? []);
  return [target, ...services.map(({ project, name }) => `service/${project}/${name}`)];
}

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

/** The sidecars that a target's callers reach in its place. */
export function standInsOf(target: string | null, listing: Listing): Container[] {
  return runningSidecars(aliasesOf(target, listing)).flatMap(({ role, container }) =>
    !isFarEndRole(role) && hasOwnNamespace(container) ? container : [],
  );
}

/** The sidecars from which the command of a `run` or a `connect` calls as this service. */
export function sidecarsCallingAs(caller: string, listing: Listing): Container[] {
  const references = referencesOf(caller, listing);
  const sessions = listing.sessions.filter(
    ({ spec: { neighbours } }) =>
      neighbours?.service &&
      references.includes(`service/${neighbours.project}/${neighbours.service}`),
  );
  return sessions
    .flatMap(({ sidecars, leaving = [] }) => [...sidecars, ...leaving])
    .map(({ container }) => container)
    .filter(hasOwnNamespace);
}
