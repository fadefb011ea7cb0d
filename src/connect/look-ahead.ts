// Compose is slow to answer, so the project's containers are read meanwhile. A wrong guess only costs time.
import { resolve, sep } from 'node:path';
import type { Engine } from '../docker/client';
import { glanceAtSockets } from '../docker/sockets';
import { composeService, isRunning, projectLabel, type Container } from '../model/inventory';
import { detailsOf, type Listing } from '../model/snapshot';
import { readDetails } from '../reconcile/observe/listing';
import { mapLimited } from '../util/collections';

function isLikelyMember(container: Container, cwd: string, project: string | undefined): boolean {
  if (project !== undefined) return composeService(container)?.project === project;
  const folder = projectLabel(container, 'working_dir');
  return folder !== undefined && (resolve(cwd) + sep).startsWith(folder + sep);
}

/** Returns the listing with the details and sockets of the named project, or else of the one around this folder. */
export async function lookAhead(
  engine: Engine,
  listing: Listing,
  cwd: string,
  project?: string,
): Promise<Listing> {
  const likely = listing.containers.filter(
    (each) => isRunning(each) && isLikelyMember(each, cwd, project),
  );
  await readDetails(
    engine,
    listing,
    likely.map(({ id }) => id),
  );
  const read = await mapLimited(detailsOf(listing, likely), async (each) => ({
    id: each.id,
    sockets: await glanceAtSockets(each),
  }));
  const known = read.flatMap(({ id, sockets }) => (sockets ? [[id, sockets] as const] : []));
  return { ...listing, sockets: new Map(known) };
}
