import { listensOnHost } from '../../kinds';
import { InvalidError, PortsideError, unknownName } from '../../model/errors';
import { containersOf, lookUp, parseTarget } from '../../model/names';
import { parsePorts } from '../../model/ports';
import { shortName } from '../../model/references';
import { isOfConnection, type Session } from '../../model/session';
import type { Listing } from '../../model/snapshot';
import { requestedPorts } from '../../model/spec';
import { unique } from '../../util/collections';
import { formatList, quote } from '../../util/text';

export interface Selection {
  names: string[];
  port?: string;
  target?: string;
}

export function isNamed(session: Session, text: string): boolean {
  const { id, name, set } = session;
  return [id, name, `${set ?? ''}/${name}`].includes(text) || isOfConnection(session, text);
}

/** By id, by name, or by SET/NAME. */
export function findSession(sessions: Session[], text: string): Session {
  if (typeof text !== 'string') throw new InvalidError('a session is named by its name or id');
  const named = sessions.filter((session) => isNamed(session, text));
  const found = named.length === 1 ? named[0] : named.find(({ id }) => id === text);
  if (found) return found;
  if (named.length > 1) {
    const hint = `Name one of ${formatList(named.map(({ id, set, name }) => (set ? `${set}/${name}` : id)))}.`;
    throw new PortsideError(`several sessions are named ${quote(text)}`, hint, 'AMBIGUOUS');
  }
  throw unknownName('session', text, sessions, 'portside status');
}

/** The session that a text names, or all those of a connection such as `shop@1`. */
export function findSessions(sessions: Session[], text: string): Session[] {
  const members = sessions.filter((session) => isOfConnection(session, text));
  return members.length > 0 ? members : [findSession(sessions, text)];
}

/** A port without a protocol means both. */
function listensOn(text: string): (session: Session) => boolean {
  const wanted = text.includes(':') ? [] : parsePorts([text]);
  if (wanted.length === 0) {
    throw new PortsideError(`${quote(text)} is not a port`, 'Write 8080 or 53/udp.');
  }
  return ({ routes, spec, takenPorts }) => {
    const own = routes.length > 0 ? routes : (requestedPorts(spec) ?? []);
    const ports = [...own, ...takenPorts.map(({ port, protocol }) => ({ listen: port, protocol }))];
    return ports.some(({ listen, protocol }) =>
      wanted.some(
        (port) => port.to === listen && (port.protocol === protocol || !text.includes('/')),
      ),
    );
  };
}

function referencesOf({ target, destination, spec }: Session): string[] {
  // A session that has not found its target yet has only the name in its spec.
  const own = listensOnHost(spec) ? destination : target;
  return [own ?? spec.target, destination].filter((item) => typeof item === 'string');
}

/** Whether a reference lacks its type or its project, as in the spec of a waiting session. */
function isUnresolved(reference: string): boolean {
  return /^(service\/)?[^/]+$/.test(reference);
}

/** A target that is gone still matches by name, and is then not mistaken for an id prefix. */
function concerns({ containers, sessions }: Listing, text: string): (session: Session) => boolean {
  const target = parseTarget(text);
  const isCalled = (reference: string): boolean =>
    text.split('/').length === 3 ? reference === text : shortName(reference) === target.name;
  const match = lookUp(containers, target, {
    shortIds: !sessions.flatMap(referencesOf).some(isCalled),
  });
  const isMatch = (reference: string): boolean =>
    containersOf(match?.containers ?? [], reference).length > 0 ||
    (isUnresolved(reference) && isCalled(reference));
  return (session) => referencesOf(session).some(match ? isMatch : isCalled);
}

/** The named sessions, or all of them, narrowed by port and target. */
export function selectSessions(listing: Listing, { names, port, target }: Selection): Session[] {
  let sessions =
    names.length > 0
      ? unique(names.flatMap((name) => findSessions(listing.sessions, name)))
      : listing.sessions;
  if (port !== undefined) sessions = sessions.filter(listensOn(port));
  if (target !== undefined) sessions = sessions.filter(concerns(listing, target));
  return sessions;
}
