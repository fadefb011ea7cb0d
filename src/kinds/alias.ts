import { isHostName, isLoopback, isWildcard } from '../model/addresses';
import { digest, namesOf, unique, uniqueBy } from '../model/collections';
import { PortsideError, UnknownNameError } from '../model/errors';
import {
  canPublish,
  hasDns,
  isActive,
  whyUnstoppable,
  type Container,
  type ContainerDetails,
  type PublishedPort,
} from '../model/inventory';
import {
  containersOf,
  nearTarget,
  parseTarget,
  projectsIn,
  shortName,
  unknownTarget,
  type Match,
  type TargetName,
} from '../model/names';
import type { HostPort, PortRequest } from '../model/ports';
import type { Route, Session } from '../model/session';
import {
  inspected,
  networksNamed,
  requireNetwork,
  sessionsNamed,
  socketsOf,
  strangersNamed,
  type Listing,
  type Snapshot,
} from '../model/snapshot';
import type { Declaration } from '../model/spec';
import { quote, some } from '../model/text';
import type { Kind, Note, ResolvedSpec, Target } from './kind';
import { servedPorts, unservedNote, usablePorts } from './served-ports';

function refuseUnfit(replicas: ContainerDetails[], hasNames: boolean, name: string): void {
  const instead = `Use \`portside redirect ${name} PORTS\`, which`;
  for (const replica of replicas.filter(isActive)) {
    const reason = whyUnstoppable(replica);
    const fault = `an alias must stop ${replica.name}, and that would destroy it (${reason ?? ''})`;
    if (reason) throw new PortsideError(fault, `${instead} leaves it running.`);
  }
  if (!replicas[0] || hasNames) return;
  const fault = `${replicas[0].name} is not on a user-defined network, and the default bridge has no DNS`;
  throw new PortsideError(fault, `${instead} works by address.`);
}

/** The Compose project that a service which is not created yet most likely belongs to. */
function likelyProject(listing: Listing, target: TargetName, { set, origin }: Declaration): string {
  const { containers, networks } = listing;
  const projects = unique(networks.flatMap(({ project }) => project ?? []));
  const named = target.type === 'service' ? target.project : undefined;
  const sole = projects.length === 1 ? projects : [];
  const guesses = named ? [named] : [set, ...projectsIn(containers, origin.folder), ...sole];
  const project = guesses.find((guess) => guess && projects.includes(guess));
  if (project) return project;
  const choices = namesOf(networks.filter(hasDns));
  throw new UnknownNameError(
    `there is no container or service named ${quote(target.name)}, so its network is not known`,
    nearTarget(containers, target),
    `Give one with --network${choices.length > 0 ? `: ${some(choices)}` : ''}.`,
  );
}

function findTarget(
  match: Match | undefined,
  asked: Declaration,
  snapshot: Snapshot,
  earlier?: Session,
): Target {
  const { target = '', network: networkName } = asked.spec;
  const name = shortName(target);
  const given = networkName ? requireNetwork(snapshot, networkName) : undefined;
  const found = inspected(snapshot, match?.containers ?? []);
  // A container elsewhere that happens to have the name is not in the way of a new name.
  const replicas = !given || found.some(({ networks }) => given.name in networks) ? found : [];
  let reference = match?.reference ?? null;
  let taken = snapshot.networks.filter(hasDns).flatMap(({ name: network }) => {
    const names = replicas.flatMap(({ dnsNames }) => dnsNames[network] ?? []).filter(isHostName);
    return names.length > 0 ? [{ network, aliases: unique(names).sort() }] : [];
  });
  refuseUnfit(replicas, taken.length > 0 || earlier !== undefined, name);
  if (replicas.length === 0) {
    const project =
      given || earlier
        ? given?.project
        : likelyProject(snapshot, parseTarget(reference ?? target), asked);
    const networks = given
      ? [given]
      : snapshot.networks.filter((each) => project && each.project === project);
    taken = networks.map((network) => ({ network: network.name, aliases: [name] }));
    reference = earlier?.target ?? (project ? `service/${project}/${name}` : null);
  }
  // Callers may still use the names that the service had when the session began.
  const kept = (earlier?.attachments ?? []).filter(({ aliases }) => aliases.length > 0);
  const all = uniqueBy([...kept, ...taken], ({ network }) => network);
  // Ports are published through the first network, which not every one can do.
  const able = all.filter(({ network }) => canPublish(requireNetwork(snapshot, network)));
  const attachments = unique([...able, ...all]);
  return {
    reference,
    replicas,
    sockets: socketsOf(snapshot, replicas),
    attachments,
    isReplaced: true,
  };
}

function findPorts({ spec, target, earlier, others }: ResolvedSpec): PortRequest[] {
  const { replicas, sockets } = target;
  const [first] = replicas;
  // A stopped service no longer shows what it listened on.
  const kept = earlier && !earlier.spec.ports ? earlier.routes : [];
  const found = first && kept.length === 0 ? servedPorts(first, sockets, others, true) : [];
  return usablePorts(spec, kept, found, sockets).map((port) => ({ ...port, listen: port.to }));
}

/** The service's host ports that lead to these routes. Once stopped, it hides those that Docker chose. */
function publishedPorts(resolved: ResolvedSpec, routes: Route[]): PublishedPort[] {
  const before = resolved.earlier?.takenPorts ?? [];
  const fresh = resolved.target.replicas
    .flatMap(({ published }) => published)
    .filter(
      (port) =>
        !before.some(
          (old) => old.containerPort === port.containerPort && old.protocol === port.protocol,
        ),
    );
  return uniqueBy([...before, ...fresh], (port) => digest(port)).filter((port) =>
    routes.some(
      ({ protocol, listen }) => protocol === port.protocol && listen === port.containerPort,
    ),
  );
}

/** Whether the process on the host needs this very port. */
function isDestination({ destination }: ResolvedSpec, routes: Route[], port: HostPort): boolean {
  if (destination.type !== 'host') return false;
  const isThere = destination.address
    ? port.address === destination.address
    : isLoopback(port.address);
  const isCalled = routes.some(
    ({ protocol, to }) => protocol === port.protocol && to === port.port,
  );
  return isCalled && (isThere || isWildcard(port.address));
}

function sharers(
  { spec, attachments }: Session,
  listing: Listing,
  replicas: Container[],
): Container[] {
  const networks = attachments.map(({ network }) => network);
  return strangersNamed(listing, shortName(spec.target ?? ''), networks, replicas).filter(isActive);
}

function refuse(resolved: ResolvedSpec, session: Session): void {
  const { spec, snapshot, target, current } = resolved;
  const name = parseTarget(spec.target ?? '');
  if (containersOf(target.replicas, session.destination)[0]) {
    const hint = 'To move a port within a container, use `portside redirect`.';
    throw new PortsideError(`an alias for ${name.name} that goes to ${name.name} would loop`, hint);
  }
  if (target.replicas[0]) return;
  const [other] = sharers(session, snapshot, []);
  if (other) {
    const fault = `${other.name} answers to the name ${name.name} already, so callers would reach either one`;
    throw new PortsideError(
      fault,
      `To stand in for it, run \`portside alias ${other.name}\`.`,
      'CONFLICT',
    );
  }
  // An alias takes any name, so a slip in the one that replaces a working target fails only here.
  const isRenamed = current?.routes[0] && spec.target !== current.spec.target;
  const isPlainlyNew = spec.network && current?.stopped.length === 0;
  if (isRenamed && !isPlainlyNew && !resolved.origin.services?.includes(name.name))
    throw unknownTarget(snapshot.containers, name);
}

function notes(resolved: ResolvedSpec, session: Session): Note[] {
  const { spec, snapshot, target, current } = resolved;
  const name = parseTarget(spec.target ?? '');
  const left = publishedPorts(resolved, session.routes).filter((port) =>
    isDestination(resolved, session.routes, port),
  );
  const closed = networksNamed(
    snapshot,
    target.attachments.map(({ network }) => network),
  ).find(({ isolating }) => isolating);
  const [sharer] = sharers(session, snapshot, target.replicas);
  const near = nearTarget(snapshot.containers, name);
  return [
    ...unique(left.map(({ port }) => `Host port ${port} is left free for your process.`)),
    !target.replicas[0] &&
      !current?.routes[0] &&
      `${name.name} is a new name: no container there has it.${near ? ` ${near}` : ''}`,
    unservedNote(resolved, session),
    sharer && `${sharer.name} answers to the name ${name.name} too, and still gets its share.`,
    closed && `The network ${closed.name} lets no container call another.`,
  ];
}

function contest(session: Session, other: Session): string | undefined {
  return session.attachments.flatMap(({ network, aliases }) =>
    aliases
      .filter((name) => sessionsNamed([other], name, [network], [])[0])
      .map((name) => `the name ${name} on network ${network}`),
  )[0];
}

function fault(session: Session, listing: Listing): string | undefined {
  const replicas = containersOf(listing.containers, session.target);
  const back = replicas.find(isActive);
  if (back) return `${back.name} is running again beside the alias, so callers reach either one`;
  const [sharer] = replicas[0] ? [] : sharers(session, listing, []);
  return sharer && `${sharer.name} answers to its name too, so callers reach either one`;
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
  claims: ({ target = '', network }) => [`the name ${target}${network ? ` on ${network}` : ''}`],
  takePorts: (resolved, routes) =>
    publishedPorts(resolved, routes).filter((port) => !isDestination(resolved, routes, port)),
  ...{ findTarget, findPorts, refuse, contest, notes, fault },
};
