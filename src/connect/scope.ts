import type { Context } from '../docker/context';
import { unknownService } from '../model/errors';
import { serviceOf } from '../model/inventory';
import { projectsWithService } from '../model/names';
import { shortName } from '../model/references';
import type { Listing } from '../model/snapshot';
import { readListing } from '../reconcile/observe/listing';
import { otherCheckoutWarning } from '../spec/compose/other-checkout';
import type { Invocation } from '../spec/text-file';
import { unique } from '../util/collections';
import { chooseProject, requireUp } from './project';

/** The project that a command is about, with all that the engine has. */
export interface Scope {
  project: string;
  listing: Listing;
}

/**
 * Finds the project that is named, or else this folder's. Where there is no Compose file, a service that only one
 * project has will do. Throws if the project is not up, or lacks one of the services.
 */
export async function findScope(
  { engine, signal, progress }: Context,
  invocation: Invocation,
  named: string | undefined,
  services: string[],
): Promise<Scope> {
  const reading = readListing(engine);
  const choosing = chooseProject(invocation, { project: named }, signal).catch(
    async (error: unknown) => {
      const [name, other] = projectsWithService((await reading).containers, services[0] ?? '');
      if (!name || other || named !== undefined) throw error;
      return { name, local: undefined };
    },
  );
  const [listing, { name: project, local }] = await Promise.all([reading, choosing]);
  const created = unique(listing.containers.flatMap((each) => serviceOf(each, project) ?? []));
  requireUp({ name: project, file: local, invocation, created }, listing);
  const warning = otherCheckoutWarning(local, listing.containers);
  if (warning) progress.note(warning);
  const standIns = listing.sessions.flatMap(({ target }) =>
    target?.startsWith(`service/${project}/`) ? shortName(target) : [],
  );
  const known = [...created, ...standIns, ...(local?.services ?? []), 'host'];
  const unknown = services.find((service) => !known.includes(service));
  if (unknown === undefined) return { project, listing };
  throw unknownService(project, unknown, known);
}
