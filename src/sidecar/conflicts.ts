import { familyOf, isLoopback, isWildcard } from '../model/addresses';
import { groupBy } from '../model/collections';
import { PortsideError } from '../model/errors';
import {
  answersTo,
  isActive,
  namespaceOwner,
  type Container,
  type PublishedPort,
} from '../model/inventory';
import { containersOf, shortName } from '../model/lookup';
import { formatPort } from '../model/ports';
import { fullName, type Link, type SessionRecord } from '../model/session';
import { listensOnHost } from '../model/spec';
import { parseDestination } from '../model/targets';
import type { Facts } from './facts';
import { outgoing } from './route';

type Wired = SessionRecord & { links: Link[] };

/** Traffic that arrives at `from` goes on to `to`. Both are written `PROTOCOL PLACE PORT`. */
interface Edge {
  from: string;
  to: string;
}

function hostPlaces(address: string, facts: Facts): string[] {
  if (isWildcard(address)) return ['host', '*', ...facts.hostAddresses];
  return address === '127.0.0.1' || address === '::1' ? ['host'] : [address];
}

function publishedEdges(ports: PublishedPort[], name: string, facts: Facts): Edge[] {
  return ports.flatMap(({ protocol, address, port, containerPort }) =>
    hostPlaces(address, facts).map((place) => ({
      from: `${protocol} ${place} ${port}`,
      to: `${protocol} ${name} ${containerPort}`,
    })),
  );
}

function entrances(session: Wired, link: Link, facts: Facts): string[] {
  if (listensOnHost(session.spec)) return hostPlaces(link.address, facts);
  if (session.spec.kind === 'alias') return session.attachments.flatMap(({ aliases }) => aliases);
  return containersOf(facts.containers, session.subject).flatMap(({ name, networks }) => [
    name,
    shortName(session.subject ?? ''),
    ...Object.values(networks).flat(),
  ]);
}

function exit(session: Wired, link: Link, facts: Facts): string | undefined {
  const { destination, spec } = session;
  if (spec.kind === 'listen') return undefined;
  if (link.via?.endsWith('.')) return link.via.slice(0, -1);
  if (!destination) {
    const written = parseDestination(spec.to ?? 'host');
    return written.type === 'host' ? (written.address ?? 'host') : (link.via ?? 'host');
  }
  if (destination.startsWith('swarm/')) return shortName(destination);
  // Inside a container the connection is made on loopback, which no session diverts.
  const [first] = containersOf(facts.containers, destination);
  return first?.networkMode === 'host' && !facts.platform.hostGateway ? 'host' : undefined;
}

function sessionEdges(session: Wired, facts: Facts): Edge[] {
  const name = session.attachments[0]?.aliases[0] ?? '';
  const own = session.links.flatMap((link) => {
    const place = exit(session, link, facts);
    if (!place) return [];
    // A wildcard listener gets what is sent to any loopback address.
    return (isLoopback(place) ? [place, '*'] : [place]).flatMap((end) =>
      entrances(session, link, facts).map((entrance) => ({
        from: `${link.protocol} ${entrance} ${link.listen}`,
        to: `${outgoing(session.spec, link).protocol} ${end} ${link.to}`,
      })),
    );
  });
  return [...own, ...publishedEdges(session.takenPorts, name, facts)];
}

function refuseLoops(session: Wired, facts: Facts): void {
  const replaced = session.spec.kind === 'alias' ? facts.subject?.replicas.map(({ id }) => id) : [];
  const own = sessionEdges(session, facts);
  const others = [
    ...facts.otherSessions.flatMap((other) => sessionEdges(other, facts)),
    ...facts.containers
      .filter((container) => isActive(container) && !replaced?.includes(container.id))
      .flatMap(({ published, name }) => publishedEdges(published, name, facts)),
  ];
  const onward = groupBy([...own, ...others], ({ from }) => from);
  for (const { from, to } of own) {
    const reached = new Set([to]);
    for (const node of reached) onward.get(node)?.forEach((edge) => reached.add(edge.to));
    if (!reached.has(from)) continue;
    const [, place = '', port = ''] = to.split(' ');
    const onHostNetwork = place === 'host' && session.destination;
    throw new PortsideError(
      onHostNetwork
        ? `${shortName(onHostNetwork)} is on the host's network, so its port ${port} is a host port already`
        : `port ${port} of ${place === '*' ? 'host' : place} leads back into this session, which would loop`,
      `Use another port on one side, as in ${Number(port) < 65535 ? Number(port) + 1 : 8080}:${port}.`,
    );
  }
}

function refuseSelf({ spec, links }: Wired, { subject, end }: Facts): void {
  if (end.type !== 'containers') return;
  if (!subject?.replicas.some(({ id }) => end.replicas.some((replica) => replica.id === id)))
    return;
  const name = shortName(end.reference);
  if (spec.kind === 'alias') {
    const hint = 'To move a port within a container, use `portside redirect`.';
    throw new PortsideError(`an alias for ${name} that goes to ${name} would loop`, hint);
  }
  const same = links.find((l) => l.listen === l.to && outgoing(spec, l).protocol === l.protocol);
  if (same) {
    const hint = 'Give another port on the right, or another destination.';
    throw new PortsideError(`port ${same.listen} of ${name} would loop back to itself`, hint);
  }
}

/** What the other session holds that this one wants too. */
function contested(session: Wired, other: Wired, containers: Container[]): string | undefined {
  if (session.spec.kind !== other.spec.kind) return undefined;
  for (const { network, aliases } of session.attachments) {
    const theirs = other.attachments.find((attachment) => attachment.network === network);
    const name = aliases.find((alias) => theirs?.aliases.includes(alias));
    if (name) return `the name ${name} on network ${network}`;
  }
  if (session.spec.kind !== 'redirect') return undefined;
  const namespaceOf = (container: Container): string => {
    const owner = namespaceOwner(container);
    return containers.find(({ id, name }) => id === owner || name === owner)?.id ?? container.id;
  };
  const own = containersOf(containers, session.subject).map(namespaceOf);
  const shared = containersOf(containers, other.subject).find((c) => own.includes(namespaceOf(c)));
  const link = session.links.find(({ protocol, listen }) =>
    other.links.some((theirs) => theirs.protocol === protocol && theirs.listen === listen),
  );
  return shared && link && `port ${formatPort(link.listen, link.protocol)} of ${shared.name}`;
}

export function refuseRivals(session: Wired, others: Wired[], containers: Container[]): void {
  for (const other of others) {
    const what = contested(session, other, containers);
    if (!what) continue;
    const hint = `Stop it with \`portside stop ${fullName(other)}\`.`;
    throw new PortsideError(`${what} is taken by session ${other.name} (${other.id})`, hint);
  }
}

/** A new name that a container has too would split its callers between the two. */
function refuseSharedName({ spec, attachments }: Wired, { subject, neighbours }: Facts): void {
  if (spec.kind !== 'alias' || subject?.replicas.length) return;
  const name = shortName(spec.target ?? '');
  const networks = attachments.map(({ network }) => network);
  const other = neighbours.find((each) => isActive(each) && answersTo(each, name, networks));
  if (!other) return;
  throw new PortsideError(
    `${other.name} answers to the name ${name} already, so callers would reach either one`,
    `To stand in for it, run \`portside alias ${other.name}\`.`,
  );
}

/** Docker's proxy connects in its own name, so behind it an allow-list would only pretend. */
function refuseBlindAllowList({ spec, links, takenPorts }: Wired, facts: Facts): void {
  if (!spec.allow) return;
  const published = listensOnHost(spec) ? links : takenPorts;
  const hidden = published.find(
    ({ address }) => facts.platform.hostGateway ?? (isLoopback(address) || familyOf(address) === 6),
  );
  if (!hidden) return;
  throw new PortsideError(
    `Docker hides the address of clients that connect to ${hidden.address}, so they cannot be limited`,
    facts.platform.hostGateway
      ? 'This engine hides it on every host port. Use a client certificate instead.'
      : 'Listen on an IPv4 address other than loopback, as in 0.0.0.0:8080:80.',
  );
}

export function refuseConflicts(session: Wired, facts: Facts): void {
  refuseSelf(session, facts);
  refuseRivals(session, facts.otherSessions, facts.containers);
  refuseSharedName(session, facts);
  refuseLoops(session, facts);
  refuseBlindAllowList(session, facts);
}
