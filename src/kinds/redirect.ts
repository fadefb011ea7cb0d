import { PortsideError } from '../model/errors';
import { describeFilter } from '../model/filter';
import { namespaceOf, type Container } from '../model/inventory';
import { containersOf, parseTarget, unknownTarget, type Match } from '../model/names';
import { formatPort } from '../model/ports';
import { shortName } from '../model/references';
import { type Session } from '../model/session';
import { runningReplicas, socketsOf, type Snapshot } from '../model/snapshot';
import { outgoingProtocol, requestedPorts, type Declaration } from '../model/spec';
import { divert } from './divert';
import type { Kind, ResolvedSpec, Target } from './kind';
import { unservedNote } from './served-ports';

/** The running replicas, each of which the session enters. */
export function findTarget(
  match: Match | undefined,
  { spec }: Declaration,
  snapshot: Snapshot,
): Target {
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

/** Each session's redirected ports, cached because a plan compares each redirect with every other one. */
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
  exclusive: (spec) =>
    (requestedPorts(spec) ?? []).map(({ listen, protocol }) =>
      `port ${formatPort(Number(listen), protocol)} of ${spec.target ?? ''} ${describeFilter(spec)}`.trim(),
    ),
  notes: (resolved, session) => [unservedNote(resolved, session)],
  findTarget,
  refuse,
  conflictWith: sharedPort,
  divert,
};
