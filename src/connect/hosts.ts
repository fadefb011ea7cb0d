// `portside hosts`: a connection's names, for a hosts file that the user keeps.
import type { Context } from '../docker/context';
import type { HostsLine, ProjectOptions } from '../model/api';
import type { Session } from '../model/session';
import type { Listing } from '../model/snapshot';
import { requestedPorts } from '../model/spec';
import { makePlan } from '../reconcile/apply/make-plan';
import { readListing } from '../reconcile/observe/listing';
import type { Invocation } from '../spec/text-file';
import { hostsLines } from './names/hosts-lines';
import { keepsPorts } from './names/known-hosts';
import { neighbourhoodOf } from './neighbourhood';
import { OpenConnection } from './open-connection';
import { onThisMachine } from './own-ports';
import { chooseProject, readProject, requireUp, type Project } from './project';
import { chooseRoute, type ConnectionRoute } from './route';
import { readServiceFromContainer } from './service';
import { setsOf } from './sets';
import { declareNeighbours } from './wanted';

/** Plans the session of neighbours that a first `connect` would start. Its addresses are the same each time. */
async function planNeighbours(
  context: Context,
  listing: Listing,
  project: Project,
  { route, origin }: ConnectionRoute,
): Promise<Session[]> {
  const scope = await neighbourhoodOf(context, listing, project);
  const wanted = { scope, origin, route, image: context.image };
  const declaration = declareNeighbours(wanted, `${project.name}@1`);
  const dryRun = { ...context, isDryRun: true };
  const [step] = await makePlan(dryRun, listing, [{ action: 'start', declaration }]);
  if (!step?.session) throw step?.error;
  return [step.session];
}

/**
 * Returns the hosts file's lines for the project's first connection, or for the one that would be made if there
 * is none.
 */
export async function readHostsLines(
  context: Context,
  invocation: Invocation,
  options: ProjectOptions,
): Promise<HostsLine[]> {
  const { progress, signal } = context;
  const [listing, choice, route] = await Promise.all([
    readListing(context.engine),
    chooseProject(invocation, options, signal),
    chooseRoute(context),
  ]);
  const project = await readProject(choice, listing, signal);
  requireUp(project, listing);
  const [running] = setsOf(onThisMachine(listing, route.origin), project.name).values();
  const members = running ?? (await planNeighbours(context, listing, project, route));
  const session = members.find(({ spec }) => spec.neighbours);
  const scope = session?.spec.neighbours;
  if (!scope) return [];

  const service = scope.service
    ? await readServiceFromContainer(context, listing, project, scope.service)
    : undefined;
  const ports = members.flatMap(({ spec }) => requestedPorts(spec) ?? []);
  const overrides = { set: [], unset: [] };
  const parts = { scope, sessions: [session], folder: '', service, ports, overrides };
  const connection = new OpenConnection(context, parts);
  await connection.refresh(listing, [session]);
  for (const { name, whyMoved } of connection.neighbours) {
    if (whyMoved) progress.note(`${whyMoved}, so the name ${name} leads nowhere.`);
  }
  if (!running) progress.note('These work while `portside connect` or `portside run` is active.');
  // The whole machine reads the hosts file, so the service's `extra_hosts` are left out.
  const own = connection.knownHosts.filter((host) => host.isSelf && keepsPorts(host));
  return hostsLines([...own, ...connection.neighbours]);
}
