// A fault makes a target slow, down or wrong. relays/fault/ has the programs that do it.
import type { SessionInfo } from '../../model/api';
import { PortsideError } from '../../model/errors';
import { hitsRequests } from '../../model/fault';
import { isRunning } from '../../model/inventory';
import { NO_SOCKETS } from '../../model/listeners';
import { containersOf, parseTarget, type Match } from '../../model/names';
import type { Port, PortRequest } from '../../model/ports';
import { shortName } from '../../model/references';
import { hasExpired, hasStarted, type Session } from '../../model/session';
import type { Listing, Snapshot } from '../../model/snapshot';
import { isSameSpec, type Declaration } from '../../model/spec';
import { whyNotHttp } from '../../model/usual-ports';
import { digest } from '../../util/collections';
import { aliasesOf } from '../aliased';
import type { Kind, ResolvedSpec, Target } from '../kind';
import { findTarget as findReplicas } from '../redirect';
import { NoPortsError, servedPorts, unservedNote, usablePorts } from '../served-ports';
import { endpointsOf, findCallers, requireCallers } from './callers';
import { describeFault } from './describe';
import { faultNotes } from './notes';
import { OPTIONS } from './options';
import { faultRules } from './rules';
import { standInsOf } from './stand-ins';
import { msOf } from './values';

/** About how long a sidecar takes to start, which must not count against the fault's time. */
const START_MS = 500;

/** The target's running replicas, and what stands in for it. An alias may have no container behind it. */
function findTarget(match: Match | undefined, asked: Declaration, snapshot: Snapshot): Target {
  const text = asked.spec.target ?? '';
  const aliased = snapshot.sessions.find(
    ({ target }) => target && (target === text || shortName(target) === parseTarget(text).name),
  );
  const reference = match?.reference ?? aliased?.target ?? null;
  const standIns = standInsOf(reference, snapshot);
  const own =
    standIns.length > 0 && !match?.containers.some(isRunning)
      ? { reference, replicas: [], sockets: NO_SOCKETS, attachments: [], stopping: [] }
      : findReplicas(match, asked, snapshot);
  return { ...own, diverted: [...own.replicas, ...standIns] };
}

/** The ports that other sessions serve in the target's place. */
function portsTakenOver({ target, others, snapshot }: ResolvedSpec): Port[] {
  const redirects = others.filter(
    (each) => each.spec.to && containersOf(target.replicas, each.target).length > 0,
  );
  return [...redirects, ...aliasesOf(target.reference, snapshot)]
    .flatMap(({ routes }) => routes)
    .map(({ protocol, listen }) => ({ protocol, port: listen }));
}

/** A fault of requests on another protocol would hit nothing, and yet reset the callers' connections. */
function httpPorts(all: Port[]): Port[] {
  const tcp = all.filter(({ protocol }) => protocol === 'tcp');
  const found = tcp.filter(({ port }) => !whyNotHttp(port));
  const [reason] = tcp.flatMap(({ port }) => whyNotHttp(port) ?? []);
  if (found.length > 0 || !reason) return found;
  throw new NoPortsError(
    `this fault hits only plain HTTP requests, and the target's port ${reason}`,
    'Use --delay, --loss, --down or --hang alone, or name the port if it speaks HTTP.',
  );
}

function findPorts(resolved: ResolvedSpec): PortRequest[] {
  const { spec, target, snapshot, earlier } = resolved;
  const [first] = target.replicas;
  const served = first ? servedPorts(first, target.sockets, snapshot.sessions) : [];
  const all = [...served, ...portsTakenOver(resolved)];
  const found = hitsRequests(spec) ? httpPorts(all) : all;
  // A container that has just restarted may not have opened all its ports again.
  const kept = isSameSpec(earlier, resolved) ? earlier.routes : [];
  return usablePorts(spec, kept, found, target.sockets).map((port) => ({
    ...port,
    listen: port.to,
  }));
}

/** A repair keeps the time at which the fault ends. Asking for it again after that starts it anew. */
function endOf(resolved: ResolvedSpec): number | undefined {
  const { spec, current, snapshot } = resolved;
  if (!spec.for) return undefined;
  const goesOn =
    hasStarted(current) &&
    isSameSpec(current, resolved) &&
    (snapshot.isUnattended || !hasExpired(current, snapshot.now));
  return goesOn ? current.endsAt : snapshot.now + START_MS + msOf(spec.for);
}

function whyBroken({ target, callers }: Session, listing: Listing): string | undefined {
  if (!callers) return undefined;
  const replicas = containersOf(listing.containers, target).filter(isRunning);
  const hosts = [...replicas, ...standInsOf(target, listing)];
  const hasMoved =
    digest(endpointsOf(callers.references, hosts, listing)) !== digest(callers.endpoints);
  return hasMoved ? 'a caller has come, gone or restarted' : undefined;
}

function info({ spec }: Session): Partial<SessionInfo> {
  const given = Object.entries(spec).filter(
    ([key, value]) =>
      value !== undefined && [...Object.keys(OPTIONS), 'header', 'path'].includes(key),
  );
  return { effect: describeFault(spec), fault: Object.fromEntries(given) };
}

export const fault: Kind = {
  name: 'fault',
  listens: 'target',
  sendsTo: 'nowhere',
  usage: {
    summary: 'make a container slow, down or wrong',
    examples: [
      'fault db --delay 300ms --from api',
      'fault cache --down --for 30s',
      'fault api --status 503 --path /orders --first 2',
    ],
    menu: 'make it slow, down or wrong',
    presets: {
      'A delay of 500 ms': '--delay 500ms',
      'Refused connections': '--down',
      'No answer': '--hang',
      'HTTP status 503': '--status 503',
    },
  },
  defaultName: (target) => [target, 'fault'],
  options: OPTIONS,
  relay: 'fault',
  intake: (spec) => (hitsRequests(spec) ? 'request-fault' : 'packet-fault'),
  implies: ({ offline, ports }) => (offline ? { ports: ports ?? [] } : {}),
  info,
  rules: faultRules,
  retarget: () => {
    throw new PortsideError('that session is a fault, so it has no destination to change');
  },
  findTarget,
  findPorts,
  record: (resolved) => ({ callers: findCallers(resolved), endsAt: endOf(resolved) }),
  notes: (resolved, session) => [
    portsTakenOver(resolved).length === 0 && unservedNote(resolved, session),
    ...faultNotes(resolved, session),
  ],
  requireNames: requireCallers,
  standIns: standInsOf,
  needsKeeping: () => true,
  whyBroken,
};
