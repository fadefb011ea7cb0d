import type { Engine } from '../../docker/client';
import { describeHolder, holderState } from '../../docker/holder';
import { isOfConnection, runningSidecars, type Session, type Sidecar } from '../../model/session';
import { hasLink } from '../../transports';
import type { LinkReader } from './link-state';

/** The process that will stop a session again. Its label has a client's id first. */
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

/** The command that was attached to it has been killed. */
export async function isOrphan(engine: Engine, session: Session): Promise<boolean> {
  return session.origin.attached === true && (await makerState(engine, session)) === 'dead';
}

/** Longer than a link takes to give up, and to be made again. */
const MAX_SILENT_SECONDS = 15;

/** The other sessions of its connection. */
function companionsOf(session: Session, all: Session[]): Session[] {
  if (session.source !== 'connect') return [];
  return all.filter((each) => isOfConnection(each, session.set) && each.id !== session.id);
}

/**
 * No process can be checked on another machine, so its sidecars are asked when they last heard from it.
 * The sessions of a connection are judged together, so that `prune` removes all of them or none.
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
