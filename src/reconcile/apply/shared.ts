// Starts and removes the containers that serve several sessions. A session's sidecars exist before it asks for one,
// and one is removed only under its lock while no sidecar needs it. So a start and a stop cannot pass each other.
import { inspectContainer, removeContainer } from '../../docker/containers';
import { withoutAbort, type Context } from '../../docker/context';
import { createContainer } from '../../docker/create';
import { runScript } from '../../docker/streams';
import { findVolume, removeVolume } from '../../docker/volumes';
import { ignoreStatus } from '../../docker/client';
import { isRunning } from '../../model/inventory';
import { isShared, managedLabels } from '../../model/labels';
import type { Session } from '../../model/session';
import { requiredRelay, sharedNameOf } from '../../relays';
import { lockId, withLock } from '../../state/locks';
import { readSessions } from '../observe/listing';
import type { Shared } from '../plan/operations';
import { launchAll } from './launch';

export function startShared(context: Context, { name, definition }: Shared): Promise<void> {
  const { engine } = context;
  return withLock(context, lockId(name), async () => {
    const found = await inspectContainer(engine, name);
    if (found && isShared(found)) {
      if (isRunning(found)) return;
      await removeContainer(engine, found.id);
    }
    const labels = managedLabels(name, { type: 'shared' });
    const id = await createContainer(engine, definition, { name, labels, lifetime: 'session' });
    await launchAll(withoutAbort(context), [id]).catch(async (error: unknown) => {
      await removeContainer(engine, id);
      throw error;
    });
  });
}

/** Removes a shared container and its volume if no session needs them. Otherwise `andElse` gets the sessions that do. */
export function removeUnused(
  context: Context,
  name: string,
  andElse?: (users: Session[]) => Promise<unknown>,
): Promise<unknown> {
  const { engine } = context;
  return withLock(context, lockId(name), async () => {
    const users = (await readSessions(engine)).filter((each) => sharedNameOf(each) === name);
    if (users.length > 0) return andElse?.(users);
    const [container, volume] = await Promise.all([
      inspectContainer(engine, name),
      findVolume(engine, name),
    ]);
    if (container && isShared(container)) await removeContainer(engine, container.id);
    // A sidecar that was created a moment ago keeps the volume, and its session starts the container again.
    if (volume && isShared(volume)) await ignoreStatus([409], removeVolume(engine, name));
    return undefined;
  });
}

/** Makes a session's shared container forget it. Call this once the session's sidecars are gone. */
export async function leaveShared(context: Context, session: Session): Promise<void> {
  const { shared } = requiredRelay(session.spec) ?? {};
  const name = shared?.name(session);
  if (!shared || !name) return;
  const script = shared.leaveScript(session);
  await removeUnused(withoutAbort(context), name, async (users) => {
    const isStillKnown = users.some((each) => shared.leaveScript(each) === script);
    return isStillKnown || runScript(context.engine, name, script);
  });
}
