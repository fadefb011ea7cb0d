import { unique } from '../model/collections';
import { PortsideError } from '../model/errors';
import { containersOf, findTarget, shortName } from '../model/lookup';
import { parsePorts } from '../model/ports';
import type { Session } from '../model/session';
import { requestedPorts } from '../model/spec';
import { parseTarget } from '../model/targets';
import { quote } from '../model/text';
import { findSession, type World } from './observe';

export interface Selection {
  names: string[];
  port?: string;
  target?: string;
}

/** A port without a protocol means both. */
function listensOn(text: string): (session: Session) => boolean {
  const wanted = text.includes(':') ? [] : parsePorts([text]);
  if (wanted.length === 0)
    throw new PortsideError(`${quote(text)} is not a port`, 'Write 8080 or 53/udp.');
  return ({ links, spec, takenPorts }) => {
    const own = links.length > 0 ? links : (requestedPorts(spec) ?? []);
    const ports = [...own, ...takenPorts.map(({ port, protocol }) => ({ listen: port, protocol }))];
    return ports.some(({ listen, protocol }) =>
      wanted.some(
        (port) => port.to === listen && (port.protocol === protocol || !text.includes('/')),
      ),
    );
  };
}

function referencesOf({ subject, destination, spec }: Session): string[] {
  // Until a session has found its target, the spec's word for it is all that there is.
  const own = spec.kind === 'expose' ? destination : subject;
  return [own ?? spec.target, destination].filter((item) => typeof item === 'string');
}

/** As a waiting session's spec has it, with no project or no type. */
function isUnresolved(reference: string): boolean {
  return /^(service\/)?[^/]+$/.test(reference);
}

/** A target that is gone still matches by name, and is then not mistaken for an id prefix. */
function concerns({ containers, sessions }: World, text: string): (session: Session) => boolean {
  const target = parseTarget(text);
  const isNamed = (reference: string): boolean =>
    text.split('/').length === 3 ? reference === text : shortName(reference) === target.name;
  const match = findTarget(containers, target, {
    shortIds: !sessions.flatMap(referencesOf).some(isNamed),
  });
  const isMatch = (reference: string): boolean =>
    containersOf(match?.containers ?? [], reference).length > 0 ||
    (isUnresolved(reference) && isNamed(reference));
  return (session) => referencesOf(session).some(match ? isMatch : isNamed);
}

/** The named sessions, or all of them, narrowed by port and target. */
export function selectSessions(world: World, { names, port, target }: Selection): Session[] {
  let sessions =
    names.length > 0
      ? unique(names.map((name) => findSession(world.sessions, name)))
      : world.sessions;
  if (port !== undefined) sessions = sessions.filter(listensOn(port));
  if (target !== undefined) sessions = sessions.filter(concerns(world, target));
  return sessions;
}
