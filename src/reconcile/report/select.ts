import { dirname } from 'node:path';
import { listensOnHost } from '../../kinds';
import { InvalidError, PortsideError, unknownName, UnknownNameError } from '../../model/errors';
import { composeService, type Container } from '../../model/inventory';
import { containersOf, lookUp, parseTarget, projectsIn } from '../../model/names';
import { parsePorts } from '../../model/ports';
import { shortName } from '../../model/references';
import { fullName, isOfConnection, type Session } from '../../model/session';
import type { Listing } from '../../model/snapshot';
import { requestedPorts } from '../../model/spec';
import { unique } from '../../util/collections';
import { formatList, quote } from '../../util/text';
import { toSessionInfo } from './info';

export interface Selection {
  names: string[];
  port?: string;
  target?: string;
  project?: string;
}

/** Whether the text is the session's host name or its URL, which unlike its own name tell one checkout from another. */
function answersTo(session: Session, text: string): boolean {
  const { hostName } = session;
  return (
    Boolean(hostName) && [hostName, toSessionInfo(session).url].includes(text.replace(/\/$/, ''))
  );
}

export function isNamed(session: Session, text: string): boolean {
  const { id, name, set } = session;
  return (
    [id, name, `${set ?? ''}/${name}`].includes(text) ||
    isOfConnection(session, text) ||
    answersTo(session, text)
  );
}

/**
 * Returns the error for an unknown session. If `text` is a service's or a container's name, the hint lists its
 * sessions.
 */
function unknownSession(sessions: Session[], text: string, containers: Container[]): Error {
  const isCalled = (reference: string): boolean =>
    shortName(reference) === text ||
    containersOf(containers, reference).some((each) =>
      [each.name, composeService(each)?.name].includes(text),
    );
  const concerned = sessions.filter((session) => referencesOf(session).some(isCalled));
  if (concerned.length === 0) return unknownName('session', text, sessions, 'portside status');
  const projects = concerned.map((session) => projectOf(session, containers));
  const areOfSeveral = unique(projects).length > 1;
  const names = concerned.map((session, index) =>
    areOfSeveral && projects[index]
      ? `${fullName(session)} (${projects[index]})`
      : fullName(session),
  );
  const which = areOfSeveral ? "those of this folder's project" : 'them';
  return new UnknownNameError(
    `there is no session named ${quote(text)}`,
    names.length === 1
      ? `The session that concerns ${text} is ${formatList(names)}.`
      : `The sessions that concern ${text} are ${formatList(names)}. \`portside stop --target ${text}\` stops ${which}.`,
  );
}

/** Finds a session by id, name or SET/NAME, or throws. `containers` only serve the error's hint. */
export function findSession(
  sessions: Session[],
  text: string,
  containers: Container[] = [],
): Session {
  if (typeof text !== 'string') throw new InvalidError('a session is named by its name or id');
  const named = sessions.filter((session) => isNamed(session, text));
  const found = named.length === 1 ? named[0] : named.find(({ id }) => id === text);
  if (found) return found;
  if (named.length > 1) {
    const hint = `Name one of ${formatList(named.map(({ id, set, name }) => (set ? `${set}/${name}` : id)))}.`;
    throw new PortsideError(`several sessions are named ${quote(text)}`, hint, 'AMBIGUOUS');
  }
  throw unknownSession(sessions, text, containers);
}

/** The session that a text names, or all those of a connection such as `shop@1`, or of a host name. */
export function findSessions(
  sessions: Session[],
  text: string,
  containers?: Container[],
): Session[] {
  const members = sessions.filter((each) => isOfConnection(each, text) || answersTo(each, text));
  return members.length > 0 ? members : [findSession(sessions, text, containers)];
}

/** Returns a test of whether a session listens on this port. A port without a protocol means both TCP and UDP. */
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

/**
 * Returns a test of whether a session concerns this target. A target that is gone still matches by name, and is
 * then not mistaken for an id prefix.
 */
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

/** The Compose project whose container a session takes callers from or leads to, or that declares it. */
export function projectOf(session: Session, containers: Container[]): string | undefined {
  const { spec, origin } = session;
  const projects = referencesOf(session).map((reference) => {
    const [container] = containersOf(containers, reference);
    const [, project] = /^service\/([^/]+)\//.exec(reference) ?? [];
    return project ?? (container && composeService(container)?.project);
  });
  const [fileProject] =
    session.routes.length === 0 && origin.file ? projectsIn(containers, dirname(origin.file)) : [];
  const awaited = origin.services?.length ? origin.project : undefined;
  return spec.neighbours?.project ?? projects.find(Boolean) ?? fileProject ?? awaited;
}

/** The named sessions, or all of them, narrowed by project, port and target. */
export function selectSessions(
  listing: Listing,
  { names, port, target, project }: Selection,
): Session[] {
  const known = listing.sessions.filter(
    (each) => project === undefined || projectOf(each, listing.containers) === project,
  );
  let sessions =
    names.length > 0
      ? unique(names.flatMap((name) => findSessions(known, name, listing.containers)))
      : known;
  if (port !== undefined) sessions = sessions.filter(listensOn(port));
  if (target !== undefined) sessions = sessions.filter(concerns(listing, target));
  return sessions;
}
