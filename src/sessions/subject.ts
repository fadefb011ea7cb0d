import { PortsideError } from '../model/errors';
import { namespaceOwner, type Container } from '../model/inventory';
import { searchFor, unknownTarget, type Match } from '../model/lookup';
import type { Session } from '../model/session';
import type { Declaration } from '../model/spec';
import { parseTarget } from '../model/targets';
import type { SubjectFacts } from '../sidecar/facts';
import { aliasSubject } from './alias-subject';
import type { Context } from './context';
import type { World } from './observe';
import { matchTarget, readSockets, runningReplicas } from './targets';

function isOnHostNetwork(container: Container, world: World): boolean {
  const shared = namespaceOwner(container);
  const owner = world.containers.find(({ id, name }) => id === shared || name === shared);
  return owner ? isOnHostNetwork(owner, world) : container.networkMode === 'host';
}

async function redirectSubject(
  context: Context,
  world: World,
  match: Match,
): Promise<SubjectFacts> {
  const replicas = await runningReplicas(context, match);
  if (replicas.some((replica) => isOnHostNetwork(replica, world))) {
    throw new PortsideError(
      `${replicas[0].name} is on the host's network, and Portside never changes the host's rules`,
      'Stop the container, and let your own process take its port.',
    );
  }
  const sockets = await readSockets(context, replicas[0]);
  return { subject: { reference: match.reference, replicas, sockets }, aliasAttachments: [] };
}

/** What an alias or redirect acts on. */
export async function findSubject(
  context: Context,
  declaration: Declaration,
  world: World,
  current?: Session,
): Promise<SubjectFacts> {
  const { spec } = declaration;
  if (spec.kind !== 'alias' && spec.kind !== 'redirect')
    return { subject: null, aliasAttachments: [] };
  const target = parseTarget(spec.target ?? '');
  const continues =
    current?.spec.kind === spec.kind &&
    current.spec.target === spec.target &&
    current.spec.network === spec.network &&
    current.links.length > 0;
  const earlier = continues ? current : undefined;
  const search = searchFor(world.containers, declaration);
  const project = world.networks.find(({ name }) => name === spec.network)?.project;
  const projects = [project, ...(search.projects ?? [])];
  const match = matchTarget(world, target, { ...search, projects }, earlier?.subject);
  if (spec.kind === 'alias') return aliasSubject(context, declaration, world, match, earlier);
  if (!match) throw unknownTarget(world.containers, target);
  return redirectSubject(context, world, match);
}
