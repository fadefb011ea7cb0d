// Describes the session of neighbours: whose neighbours they are, and which ports are reserved.
import type { Context } from '../docker/context';
import { findNeighbours, networksOf, type Neighbour } from '../kinds/neighbours/find';
import { isHostName } from '../model/addresses';
import type { PortRequest } from '../model/ports';
import { withLocalPorts, type Listing } from '../model/snapshot';
import type { Neighbourhood, Origin } from '../model/spec';
import type { Variable } from '../model/variables';
import { readMembers } from '../reconcile/observe/listing';
import { unique, uniqueBy } from '../util/collections';
import type { Project } from './project';
import type { Service } from './service';
import { findReferences } from './variables/references';

/** A smaller number after a name is more likely a version, as in redis:7. */
const LOWEST_GUESSED_PORT = 21;

export async function readNeighbours(
  { engine }: Context,
  listing: Listing,
  scope: Neighbourhood,
  origin: Origin = {},
): Promise<Neighbour[]> {
  await readMembers(engine, listing, networksOf(listing, scope));
  return findNeighbours(withLocalPorts(listing, origin), scope);
}

/** The ports of these hosts that the variables name. */
export function expectedPorts(
  variables: Variable[],
  hosts: string[],
  services: string[],
): Neighbourhood['expected'] {
  const named = [...findReferences(variables).values()]
    .flat()
    .flatMap(({ host, port = 0, certainty }) => {
      const isGuess = certainty !== 'sure';
      const isPort = port >= (isGuess ? LOWEST_GUESSED_PORT : 1) && port < 65536;
      if (!isPort || !hosts.includes(host)) return [];
      return { host, port, isService: services.includes(host), ...(isGuess && { isGuess }) };
    });
  const sureFirst = named.sort((a, b) => Number(a.isGuess ?? 0) - Number(b.isGuess ?? 0));
  return uniqueBy(sureFirst, ({ host, port }) => `${host}:${port}`);
}

/**
 * Returns the Neighbourhood of a service or a project. `variables` is what the user's process will get, and
 * `ports` what it will listen on.
 */
export async function neighbourhoodOf(
  context: Context,
  listing: Listing,
  project: Project,
  service?: Service,
  ports: PortRequest[] = [],
  variables: Variable[] = [],
  leavesCallers?: true,
): Promise<Neighbourhood> {
  const lower = (text: string): string => text.toLowerCase();
  const links = Object.entries(service?.links ?? {}).filter(([name]) => isHostName(name));
  const scope: Neighbourhood = {
    project: project.name,
    service: service?.name,
    leavesCallers,
    networks: service?.networks.toSorted(),
    links: Object.fromEntries(links.map(([name, to]) => [lower(name), lower(to)])),
    own: unique(ports.map(({ to }) => to)),
    reserved: context.engine.remoteHost ? [] : unique(project.file?.hostPorts ?? []),
    expected: [],
  };
  const names = (await readNeighbours(context, listing, scope)).flatMap((each) => each.names);
  const declared = (project.file?.services ?? []).filter((name) => name !== service?.name);
  const toCome = declared.filter((name) => !project.created.includes(name));
  return { ...scope, expected: expectedPorts(variables, [...names, ...toCome], declared) };
}
