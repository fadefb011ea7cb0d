import { PortsideError } from '../model/errors';
import { describeFilter, hasFilter } from '../model/filter';
import { isActive, namespaceOf, type Container } from '../model/inventory';
import { containersOf, parseTarget, unknownTarget, type Match } from '../model/names';
import { formatPort } from '../model/ports';
import { shortName } from '../model/references';
import { fullName, type Session } from '../model/session';
import {
  hasSplitter,
  runningReplicas,
  socketsOf,
  type Listing,
  type Snapshot,
} from '../model/snapshot';
import { outgoingProtocol, requestedPorts, type Declaration } from '../model/spec';
import { divert } from './divert';
import type { Kind, Note, ResolvedSpec, Target } from './kind';
import { unservedNote } from './served-ports';

function findTarget(match: Match | undefined, { spec }: Declaration, snapshot: Snapshot): Target {
  const { containers } = snapshot;
  if (!match) throw unknownTarget(containers, parseTarget(spec.target ?? ''));
  const replicas = runningReplicas(snapshot, match);
  if (replicas.some((replica) => namespaceOf(replica, containers).networkMode === 'host')) {
    throw new PortsideError(
      `${replicas[0].name} is on the host's network, and Portside never changes the host's rules`,
      'Stop the container, and let your own process take its port.',
    );
  }
  const sockets = socketsOf(snapshot, replicas);
  return {
    reference: match.reference,
    replicas,
    sockets,
    attachments: [],
    stopping: [],
    diverted: replicas,
  };
}

function refuse(resolved: ResolvedSpec, { spec, routes, destination }: Session): void {
  const same = routes.find(
    (route) =>
      route.listen === route.to && outgoingProtocol(spec, route).protocol === route.protocol,
  );
  if (!same || containersOf(resolved.target.replicas, destination).length === 0) return;
  const hint = 'Give another port on the right, or another destination.';
  throw new PortsideError(
    `port ${same.listen} of ${shortName(destination ?? '')} would loop back to itself`,
    hint,
  );
}

function conflictWith(
  session: Session,
  other: Session,
  containers: Container[],
): string | undefined {
  const canShare = hasFilter(session.spec) && hasFilter(other.spec);
  return canShare ? undefined : sharedPort(session, other, containers);
}

/** A plan compares each redirect with every other one. */
const knownPorts = new WeakMap<Session, Set<string>>();

function portsOf(session: Session): Set<string> {
  const ports =
    knownPorts.get(session) ??
    new Set(session.routes.map(({ listen, protocol }) => formatPort(listen, protocol)));
  knownPorts.set(session, ports);
  return ports;
}

/** The first port of a network namespace that both sessions redirect. */
function sharedPort(session: Session, other: Session, containers: Container[]): string | undefined {
  const theirs = portsOf(other);
  const route = session.routes.find(({ protocol, listen }) =>
    theirs.has(formatPort(listen, protocol)),
  );
  if (!route) return undefined;
  const own = containersOf(containers, session.target).map((each) => namespaceOf(each, containers));
  const shared = containersOf(containers, other.target).find((each) =>
    own.includes(namespaceOf(each, containers)),
  );
  return shared && `port ${formatPort(route.listen, route.protocol)} of ${shared.name}`;
}

function shadowNote({ others, snapshot }: ResolvedSpec, session: Session): Note {
  const rank = ({ routes }: Session): number => routes[0]?.rank ?? Infinity;
  const older = others.find(
    (other) =>
      rank(other) < rank(session) &&
      describeFilter(other.spec) === describeFilter(session.spec) &&
      sharedPort(session, other, snapshot.containers),
  );
  return older && `${fullName(older)} has the same filter, and gets these requests until it stops.`;
}

function splitterFault({ spec, target }: Session, listing: Listing): string | undefined {
  const { containers } = listing;
  const unsplit = containersOf(containers, hasFilter(spec) ? target : null)
    .filter(isActive)
    .find((replica) => !hasSplitter(listing, namespaceOf(replica, containers).id));
  return unsplit && `the splitter in ${unsplit.name} is gone, so the container gets every request`;
}

export const redirect: Kind = {
  name: 'redirect',
  listens: 'target',
  sendsTo: 'to',
  usage: {
    summary: "send a running container's port elsewhere",
    examples: [
      'redirect api 80:3000         # to port 3000 of this machine',
      'redirect api 80 --to service/api-next',
      'redirect api 80:8080 --to container/api',
      "redirect api 80:3000 --header 'x-dev: alice'",
    ],
    menu: 'send one port elsewhere; it keeps running',
  },
  inLabels: true,
  defaultName: (target, port) => [target, 'redirect', port],
  claims: (spec) =>
    (requestedPorts(spec) ?? []).map(({ listen, protocol }) =>
      `port ${formatPort(Number(listen), protocol)} of ${spec.target ?? ''} ${describeFilter(spec)}`.trim(),
    ),
  notes: (resolved, session) => [unservedNote(resolved, session), shadowNote(resolved, session)],
  findTarget,
  refuse,
  conflictWith,
  divert,
  fault: splitterFault,
};
