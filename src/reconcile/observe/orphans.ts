import type { Engine } from '../../docker/client';
import { describeHolder, holderState } from '../../docker/holder';
import { isOfConnection, runningSidecars, type Session, type Sidecar } from '../../model/session';
import { hasLink } from '../../transports';
import type { LinkReader } from './link-state';

/** Returns the process that will stop the session again, without the client id that its `maker` begins with. */
export function makerHolder({ origin }: Session): string | undefined {
  return origin.maker?.replace(/^\S+ /, '');
}

export function makerState(engine: Engine, session: Session): ReturnType<typeof holderState> {
  return holderState(engine, makerHolder(session));
}

/** `WHAT (pid 7 on HOST)`, or undefined for a session that no process will stop. */
export function describeMaker(session: Session, what: string): string | undefined {
  const holder = makerHolder(session);
  return holder && describeHolder(holder, what);
}

/** Whether the session is attached to a command that has been killed. */
export async function isOrphan(engine: Engine, session: Session): Promise<boolean> {
  return session.origin.attached === true && (await makerState(engine, session)) === 'dead';
}

/** A link that is silent for longer is lost. The limit allows for a link to time out and be opened again. */
const MAX_SILENT_SECONDS = 15;

/** Returns the other sessions of the same connection. */
function companionsOf(session: Session, all: Session[]): Session[] {
  if (session.source !== 'connect') return [];
  return all.filter((each) => isOfConnection(each, session.set) && each.id !== session.id);
}

/**
 * Whether the process at the end of a session's link has gone. A process on another machine cannot be checked,
 * so the sidecars are asked when they last heard from it. A connection's sessions are judged together, so that
 * `prune` removes all of them or none.
 */
export async function hasLostItsLink(
  engine: Engine,
  session: Session,
  all: Session[],
  readLinks: LinkReader,
): Promise<boolean> {
  if (!hasLink(session)) return false;
  // A command of this machine that is only suspended will come back.
  if (session.origin.attached && (await makerState(engine, session)) !== 'unknown') return false;
  const own = runningSidecars([session]);
  const others = runningSidecars(companionsOf(session, all));
  if (own.length + others.length === 0) return false;
  const areAllSilent = async (sidecars: Sidecar[]): Promise<boolean> =>
    (await readLinks(sidecars)).every(({ silentSeconds }) => silentSeconds > MAX_SILENT_SECONDS);
  return (await areAllSilent(own)) && areAllSilent(others);
}
