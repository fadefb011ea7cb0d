import { inspectContainer } from '../../docker/containers';
import type { Context } from '../../docker/context';
import type { Session } from '../../model/session';
import { fingerprint, isSameStart, type Origin } from '../../model/spec';
import { isClaimed } from '../../state/claims';
import { withLock } from '../../state/locks';
import { markStopped } from '../../state/marks';
import { removeSession } from '../apply/remove';
import { readSession } from '../observe/listing';
import { followAliases } from './follow-aliases';
import { returnPorts } from './return-ports';

/** Leaves a stop mark, so that no controller starts the session again. */
async function keepStopped({ engine }: Context, session: Session): Promise<void> {
  const { source, set, sidecars } = session;
  if (!set || source === 'compose' || source === 'connect') return;
  if (source === 'label') {
    const container = await inspectContainer(engine, set);
    if (container) await markStopped(engine, session, container.id);
  } else if (sidecars.some(({ byController }) => byController) || (await isClaimed(engine, set))) {
    await markStopped(engine, session, fingerprint(session));
  }
}

/**
 * Stops a session, and returns whether there was one. `forGood` also keeps a controller from restarting it. With
 * `meant`, the session is stopped only if it has that origin's `startId` and maker.
 */
export async function stopSession(
  context: Context,
  id: string,
  forGood: boolean,
  meant?: Origin,
): Promise<boolean> {
  const stopped = await withLock(context, id, async () => {
    const session = await readSession(context.engine, id);
    if (!session || (meant && !isSameStart(session.origin, meant))) return undefined;
    if (forGood) await keepStopped(context, session);
    await removeSession(context, session);
    return session;
  });
  await followAliases(context, [stopped]);
  if (stopped) await returnPorts(context, [stopped]);
  return stopped !== undefined;
}

/** Ends a controller's tries to start a session. If one has succeeded meanwhile, the session is stopped. */
export async function stopUnstarted(context: Context, session: Session): Promise<boolean> {
  await withLock(context, session.id, () => keepStopped(context, session));
  await stopSession(context, session.id, true);
  return true;
}
