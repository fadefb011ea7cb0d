import { isHostName } from '../../model/addresses';
import { PortsideError } from '../../model/errors';
import {
  hasDns,
  hasNamespace,
  isActive,
  type Container,
  type Network,
} from '../../model/inventory';
import { containersOf, nearTarget, parseTarget, unknownTarget } from '../../model/names';
import type { PortRequest } from '../../model/ports';
import { formatPort } from '../../model/ports';
import { shortName } from '../../model/references';
import { insideRole } from '../../model/roles';
import type { Route } from '../../model/session';
import { hasStarted, type Session } from '../../model/session';
import {
  networksNamed,
  otherContainersNamed,
  sessionsNamed,
  type Listing,
} from '../../model/snapshot';
import { namesOf, unique } from '../../util/collections';
import { formatList, quote } from '../../util/text';
import { divert } from '../divert';
import type { Kind, Note, ResolvedSpec } from '../kind';
import { servedPorts, unservedNote, usablePorts } from '../served-ports';
import { portsLeftFree, takePorts } from './host-ports';
import { findService, projectToCover } from './service';

function findPorts({
  spec,
  target,
  earlier,
  others,
  snapshot,
  origin,
}: ResolvedSpec): PortRequest[] {
  const { replicas, sockets } = target;
  const [first] = replicas;
  // A stopped service no longer shows what it listened on.
  const kept = earlier && !earlier.spec.ports ? earlier.routes : [];
  const name = parseTarget(spec.target ?? '');
  const isUnknown = !first && kept.length === 0 && !origin.services?.includes(name.name);
  if (isUnknown && nearTarget(snapshot.containers, name)) {
    throw unknownTarget(snapshot.containers, name);
  }
  const found = first && kept.length === 0 ? servedPorts(first, sockets, others, true) : [];
  return usablePorts(spec, kept, found, sockets).map((port) => ({ ...port, listen: port.to }));
}

function containersSharingName(
  { spec, attachments }: Session,
  listing: Listing,
  replicas: Container[],
): Container[] {
  const networks = attachments.map(({ network }) => network);
  return otherContainersNamed(listing, shortName(spec.target ?? ''), networks, replicas).filter(
    isActive,
  );
}

function refuse(resolved: ResolvedSpec, session: Session): void {
  const { spec, snapshot, target, current } = resolved;
  const name = parseTarget(spec.target ?? '');
  if (containersOf(target.replicas, session.destination).length > 0) {
    const hint = 'To move a port within a container, use `portside redirect`.';
    throw new PortsideError(`an alias for ${name.name} that goes to ${name.name} would loop`, hint);
  }
  const [needed] = portsLeftFree(resolved, session);
  if (needed && session.source === 'compose') {
    const left = namesOf(target.replicas).join(' ');
    const fault = `${left} is left from before ${name.name} had a provider, and Compose would start it on port ${needed.port}`;
    throw new PortsideError(fault, `Remove it with \`docker rm -f ${left}\`.`, 'CONFLICT');
  }
  if (target.replicas.length > 0) return;
  const [other] = containersSharingName(session, snapshot, []);
  if (other) {
    const fault = `${other.name} answers to the name ${name.name} already, so callers would reach either one`;
    throw new PortsideError(
      fault,
      `To stand in for it, run \`portside alias ${other.name}\`.`,
      'CONFLICT',
    );
  }
  // An alias may take a name that no container has. When it replaces a working alias, such a name
  // is more likely a typing mistake.
  const isRenamed = hasStarted(current) && spec.target !== current.spec.target;
  const isPlainlyNew = spec.network && current?.stopped.length === 0;
  if (isRenamed && !isPlainlyNew && !resolved.origin.services?.includes(name.name)) {
    throw unknownTarget(snapshot.containers, name);
  }
}

/** Returns a hint on how the service could have kept its host port, or an empty string. */
function portRemedy({ source, spec, origin }: Session, name: string, routes: Route[]): string {
  if (source !== 'connect') return ` \`portside redirect\` leaves the port with ${name}.`;
  if (routes.length === 0 || spec.keepsStopped) return '';
  const mappings = routes.map(
    ({ listen, to, protocol }) => `${listen}:${formatPort(to + 1, protocol)}`,
  );
  const command = `portside ${origin.attached ? 'run' : 'connect'} ${name} ${mappings.join(' ')}`;
  return ` To leave it running, use \`${command}\`.`;
}

function hostPortNotes(resolved: ResolvedSpec, session: Session, name: string): Note[] {
  const left = unique(portsLeftFree(resolved, session).map(({ port }) => port));
  const taken = unique(session.takenPorts.map(({ port }) => String(port)));
  const cannotStart = `Docker cannot start ${name} on it, and \`docker compose up\` fails.`;
  const inTheWay = session.routes.filter(({ to }) => left.includes(to));
  const explains = session.source !== 'connect';
  return [
    ...left.map((port) => explains && `Host port ${port} is left free for your process.`),
    taken.length > 0 &&
      `While the alias has host port ${formatList(taken)}, ${cannotStart}${portRemedy(session, name, [])}`,
    left.length > 0 &&
      `While your process has host port ${formatList(left.map(String))}, ${cannotStart}${portRemedy(session, name, inTheWay)}`,
  ];
}

function notes(resolved: ResolvedSpec, session: Session): Note[] {
  const { spec, snapshot, target, current } = resolved;
  const name = parseTarget(spec.target ?? '');
  const closed = networksNamed(
    snapshot,
    target.attachments.map(({ network }) => network),
  ).find(({ isolating }) => isolating);
  const [sharer] = containersSharingName(session, snapshot, target.replicas);
  const near = nearTarget(snapshot.containers, name);
  const isDeclared = session.source === 'compose' || session.source === 'connect';
  return [
    ...hostPortNotes(resolved, session, name.name),
    target.replicas.length === 0 &&
      !hasStarted(current) &&
      !isDeclared &&
      `${name.name} is a new name: no container there has it.${near ? ` ${near}` : ''}`,
    unservedNote(resolved, session),
    sharer && `${sharer.name} answers to the name ${name.name} too, and still gets its share.`,
    closed && `The network ${closed.name} lets no container call another.`,
  ];
}

function conflictWith(session: Session, other: Session): string | undefined {
  return session.attachments.flatMap(({ network, aliases }) =>
    aliases
      .filter((name) => sessionsNamed([other], name, [network], []).length > 0)
      .map((name) => `the name ${name} on network ${network}`),
  )[0];
}

/**
 * Returns a network that the alias should be on, and is not. Compose creates a network only with the first
 * service that uses it, which may be after the alias.
 */
function missedNetwork(
  session: Session,
  listing: Listing,
  replicas: Container[],
): string | undefined {
  const project = projectToCover(session);
  const isMeant = (network: Network): boolean => {
    if (replicas.length > 0) return replicas.some(({ networks }) => network.name in networks);
    return project !== undefined && network.project === project;
  };
  const joined = session.attachments.map(({ network }) => network);
  return listing.networks
    .filter((each) => hasDns(each) && each.joinable && !joined.includes(each.name))
    .find(isMeant)?.name;
}

function whyBroken(session: Session, listing: Listing): string | undefined {
  const replicas = containersOf(listing.containers, session.target);
  const back = replicas
    .filter(hasNamespace)
    .find(({ name }) => !session.sidecars.some(({ role }) => role === insideRole(name)));
  if (back) return `${back.name} is running again beside the alias, so callers reach either one`;
  const [sharer] = replicas.length > 0 ? [] : containersSharingName(session, listing, []);
  if (sharer) return `${sharer.name} answers to its name too, so callers reach either one`;
  const missed = missedNetwork(session, listing, replicas);
  return missed && `it has not joined the new network ${missed}`;
}

export const alias: Kind = {
  name: 'alias',
  listens: 'network',
  sendsTo: 'to',
  usage: {
    summary: "stand in for a service's DNS name",
    examples: [
      'alias api 80:3000 --attach   # stops api until Ctrl-C',
      'alias redis 6379 --network shop_default --to cache.example.com',
    ],
    network: 'the network for a new name',
    menu: 'stop it, and send its name elsewhere',
  },
  defaultName: (target) => [target, 'alias'],
  rules: ({ target }) => [
    [
      'target',
      target && !isHostName(shortName(target)),
      `${quote(shortName(target ?? ''))} is not a host name`,
    ],
  ],
  exclusive: ({ target = '', network }) => [`the name ${target}${network ? ` on ${network}` : ''}`],
  // The service may be started again, and must then be stopped or diverted.
  needsKeeping: ({ target }) => target !== null,
  findTarget: findService,
  findPorts,
  takePorts,
  refuse,
  conflictWith,
  notes,
  whyBroken,
  divert,
};
