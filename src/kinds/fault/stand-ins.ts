// The sidecars through which a service answers or calls, while something else has its place.
import { composeService, hasOwnNamespace, type Container } from '../../model/inventory';
import { containersOf } from '../../model/names';
import { isFarEndRole } from '../../model/roles';
import { runningSidecars } from '../../model/session';
import type { Listing } from '../../model/snapshot';
import { aliasesOf } from '../aliased';

/** The references of a target itself, and of its service if it is one container of a service. */
function referencesOf(target: string | null, { containers }: Listing): (string | null)[] {
  const services = containersOf(containers, target).flatMap((each) => composeService(each) ?? []);
  return [target, ...services.map(({ project, name }) => `service/${project}/${name}`)];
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
