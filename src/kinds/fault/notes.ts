// What a user must know, where a fault will do less or more than it seems to.
import { hitsRequests } from '../../model/fault';
import { shortName } from '../../model/references';
import { fullName, hasExpired, hasStarted, type Session } from '../../model/session';
import { isSameSpec } from '../../model/spec';
import { whyNotHttp } from '../../model/usual-ports';
import { formatList } from '../../util/text';
import type { Note, ResolvedSpec } from '../kind';
import { listPorts } from '../served-ports';
import { endpointsOf } from './callers';
import { sidecarsCallingAs } from './stand-ins';

function targetName({ spec }: ResolvedSpec): string {
  return shortName(spec.target ?? '');
}

function udpNote(resolved: ResolvedSpec, { routes }: Session): Note {
  const has = (protocol: string, port: number): boolean =>
    routes.some((route) => route.protocol === protocol && route.listen === port);
  const spared = resolved.target.sockets.listeners.filter(
    ({ protocol, port }) => protocol === 'udp' && has('tcp', port) && !has('udp', port),
  );
  return (
    spared.length > 0 &&
    `${targetName(resolved)} also listens on ${listPorts(spared)}, which this fault spares. Write ${spared[0]?.port ?? ''}/tcp+udp to hit both.`
  );
}

function protocolNote({ routes }: Session): Note {
  const reasons = routes.flatMap(({ listen }) => whyNotHttp(listen) ?? []);
  return (
    reasons.length > 0 && `This fault hits only plain HTTP requests, and ${formatList(reasons)}.`
  );
}

function callerNotes(resolved: ResolvedSpec, { callers }: Session): Note[] {
  const { target, snapshot } = resolved;
  const name = targetName(resolved);
  return (callers?.references ?? []).map((caller) => {
    if (caller === target.reference && target.replicas.length === 1) {
      return `The calls of ${name} to itself are spared, so --from ${name} hits only its other containers.`;
    }
    return (
      endpointsOf([caller], target.diverted, snapshot).length === 0 &&
      `${shortName(caller)} does not run on a network of ${name}. The fault hits it once it does.`
    );
  });
}

function offlineNote(resolved: ResolvedSpec): Note {
  const { spec, target, snapshot } = resolved;
  const reference = target.reference ?? '';
  const isTaken =
    sidecarsCallingAs(reference, snapshot).length > 0 ||
    snapshot.sessions.some((each) => each.source === 'connect' && each.target === reference);
  return (
    spec.offline &&
    isTaken &&
    `A process on your machine stands in for ${targetName(resolved)}, and its calls to the outside are spared.`
  );
}

function othersNote(resolved: ResolvedSpec): Note {
  const { spec, target, others, snapshot } = resolved;
  const same = others.filter(
    (each) =>
      each.spec.kind === spec.kind &&
      each.target === target.reference &&
      !hasExpired(each, snapshot.now),
  );
  return same.length > 0 && `This fault adds to ${formatList(same.map(fullName))}.`;
}

/** Running a command again changes nothing, which a user may not expect of a fault that runs out. */
function repeatNote({ spec, snapshot }: ResolvedSpec, current: Session): Note {
  return (
    (spec.for ?? spec.first) !== undefined &&
    !snapshot.isUnattended &&
    `${fullName(current)} runs already, and keeps its ${spec.for ? 'end' : 'count'}. Stop it first to begin anew.`
  );
}

export function faultNotes(resolved: ResolvedSpec, session: Session): Note[] {
  const { spec, current, snapshot } = resolved;
  const callers = callerNotes(resolved, session);
  if (hasStarted(current) && isSameSpec(current, resolved) && !hasExpired(current, snapshot.now)) {
    return [...callers, repeatNote(resolved, current)];
  }
  return [
    hitsRequests(spec) ? protocolNote(session) : udpNote(resolved, session),
    ...callers,
    offlineNote(resolved),
    othersNote(resolved),
  ];
}
