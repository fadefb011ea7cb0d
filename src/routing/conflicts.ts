import { intakeOf, sharesPorts } from '../intakes';
import { kindOf, listensOnHost } from '../kinds';
import type { ResolvedSpec } from '../kinds/kind';
import { isWildcard, whyClientsAreHidden } from '../model/addresses';
import { PortsideError, TakenError } from '../model/errors';
import type { Container, PublishedPort } from '../model/inventory';
import { containersOf } from '../model/names';
import { shortName } from '../model/references';
import { fullName, hostOf, type Route, type Session } from '../model/session';
import type { Snapshot } from '../model/snapshot';
import { outgoingProtocol } from '../model/spec';
import { groupBy } from '../util/collections';
import { writtenDestination } from './matches';
import { remainingContainers } from './ports';
import { SessionIndex } from './session-index';

/** Traffic that arrives at `from` goes on to `to`. Both are written `PROTOCOL PLACE PORT`. */
interface Edge {
  from: string;
  to: string;
}

/**
 * Returns the places that a host address stands for. `*` is any loopback address, which a wildcard listener gets
 * too.
 */
function hostPlaces(address: string, { hostAddresses }: Snapshot): string[] {
  if (isWildcard(address)) return ['host', '*', ...hostAddresses];
  return address === '127.0.0.1' || address === '::1' ? ['host'] : [address];
}

function publishedEdges(ports: PublishedPort[], name: string, snapshot: Snapshot): Edge[] {
  return ports.flatMap(({ protocol, address, port, containerPort }) =>
    hostPlaces(address, snapshot).map((place) => ({
      from: `${protocol} ${place} ${port}`,
      to: `${protocol} ${name} ${containerPort}`,
    })),
  );
}

function entrances(
  { spec, attachments, target }: Session,
  route: Route,
  snapshot: Snapshot,
): string[] {
  if (listensOnHost(spec)) return hostPlaces(route.address, snapshot);
  if (route.near !== 'inside') return attachments.flatMap(({ aliases }) => aliases);
  const replicas = containersOf(snapshot.containers, target);
  return replicas.flatMap(({ name, networks }) => [
    name,
    shortName(target ?? ''),
    ...Object.values(networks).flat(),
  ]);
}

function exits(
  { spec, destination, origin }: Session,
  { via, asCaller }: Route,
  { containers, platform }: Snapshot,
): string[] {
  if (origin.remoteMachine) return [];
  const written = writtenDestination(spec);
  if (written?.type === 'host') return written.address ? [written.address, '*'] : ['host'];
  if (asCaller && destination) return [shortName(destination)];
  const host = hostOf(via);
  if (host && (!destination || host.endsWith('.'))) return [host.replace(/\.$/, '')];
  // Inside a container the connection is made to itself, which no session diverts.
  const isOnHost = containersOf(containers, destination)[0]?.networkMode === 'host';
  return isOnHost && !platform.hostGateway ? ['host'] : [];
}

function sessionEdges(session: Session, snapshot: Snapshot): Edge[] {
  const own = session.routes.flatMap((route) =>
    exits(session, route, snapshot).flatMap((exit) =>
      entrances(session, route, snapshot).map((entrance) => ({
        from: `${route.protocol} ${entrance} ${route.listen}`,
        to: `${outgoingProtocol(session.spec, route).protocol} ${exit} ${route.to}`,
      })),
    ),
  );
  return [
    ...own,
    ...publishedEdges(session.takenPorts, session.attachments[0]?.aliases[0] ?? '', snapshot),
  ];
}

/** The sessions' edges, by where they begin. */
const edges = new SessionIndex(
  () => new Map<string, { to: string; session: Session }[]>(),
  (index, session, snapshot) => {
    for (const { from, to } of sessionEdges(session, snapshot)) {
      index.set(from, [...(index.get(from) ?? []), { to, session }]);
    }
  },
);

function refuseLoops(resolved: ResolvedSpec, session: Session): void {
  const { snapshot, others } = resolved;
  const own = sessionEdges(session, snapshot);
  // A session of neighbours gives up the ports that a connection's process needs.
  const stays = (other: Session): boolean =>
    others.includes(other) && !(other.spec.neighbours && session.source === 'connect');
  const containerEdges = remainingContainers(resolved).flatMap(({ published, name }) =>
    publishedEdges(published, name, snapshot),
  );
  const otherEdges = edges.of(resolved);
  const onward = groupBy([...own, ...containerEdges], ({ from }) => from);
  for (const { from, to } of own) {
    const reached = new Set([to]);
    for (const node of reached) {
      for (const edge of onward.get(node) ?? []) reached.add(edge.to);
      for (const edge of otherEdges.get(node) ?? []) if (stays(edge.session)) reached.add(edge.to);
    }
    if (!reached.has(from)) continue;
    const [, place = '', port = ''] = to.replace('*', 'host').split(' ');
    throw new PortsideError(
      place === 'host' && session.destination
        ? `${shortName(session.destination)} is on the host's network, so its port ${port} is a host port already`
        : `port ${port} of ${place} leads back into this session, which would loop`,
      `Use another port on one side, as in ${Number(port) < 65535 ? Number(port) + 1 : 8080}:${port}.`,
    );
  }
}

export function refuseConflictingSessions(
  session: Session,
  others: Session[],
  containers: Container[],
): void {
  const kind = kindOf(session.spec);
  if (!kind.conflictWith) return;
  for (const other of others.filter(({ spec }) => spec.kind === session.spec.kind)) {
    if (sharesPorts(session) && sharesPorts(other)) continue;
    const what = kind.conflictWith(session, other, containers);
    if (!what) continue;
    const { user } = other.origin;
    const { sharingFlags } = intakeOf(other.spec);
    const remedy = sharingFlags ? `share the port with ${sharingFlags}` : kind.conflictRemedy;
    const hint = `Stop it with \`portside stop ${fullName(other)}\`${remedy ? `, or ${remedy}` : ''}.`;
    throw new TakenError(
      `${what} is taken by session ${other.name} (${other.id})${user ? ` of ${user}` : ''}`,
      hint,
      'CONFLICT',
      other.id,
    );
  }
}

export function refuseConflicts(resolved: ResolvedSpec, session: Session): void {
  const { kind, snapshot, others } = resolved;
  kind.refuse?.(resolved, session);
  intakeOf(session.spec).refuse?.(resolved, session);
  refuseConflictingSessions(session, others, snapshot.containers);
  refuseLoops(resolved, session);
  const published = (kind.listens === 'host' ? session.routes : session.takenPorts).map(
    ({ address }) => address,
  );
  const blind =
    session.spec.allow && whyClientsAreHidden(published, snapshot.platform.hostGateway !== null);
  if (blind) throw new PortsideError(blind);
}
