import { engineTime, UnreachableError } from '../../docker/client';
import { removeContainer } from '../../docker/containers';
import { withoutAbort, type Context } from '../../docker/context';
import { MAX_STOP_MS } from '../../docker/user-containers';
import { removeVolume } from '../../docker/volumes';
import { imageOf } from '../../model/definition';
import { PortsideError } from '../../model/errors';
import { isRunning, type Container } from '../../model/inventory';
import { fullName, type Session } from '../../model/session';
import { stopSidecars } from '../../resets/stop-sidecars';
import { sessionVolume } from '../../sidecar/layout';
import { giveBack } from '../../state/give-back';
import { removeFolder, sessionFolder } from '../../state/session-files';
import { settleAll } from '../../util/collections';
import { leaveShared } from './shared';

function containersOf({ sidecars, leaving = [] }: Session): Container[] {
  return [...sidecars, ...leaving].map(({ container }) => container);
}

async function giveServiceBack(context: Context, session: Session): Promise<void> {
  const containers = containersOf(session);
  const now = engineTime(context.engine);
  const wasCutShort = containers.some(
    ({ state, createdAt }) => state === 'created' && now - createdAt < MAX_STOP_MS,
  );
  await giveBack({ ...context, image: imageOf(session) }, session.stopped, {
    ...session,
    mayBeStopping: wasCutShort,
    vacate: () =>
      stopSidecars(
        withoutAbort(context),
        containers.map(({ id }) => id),
      ),
  });
}

async function removeParts(context: Context, session: Session): Promise<void> {
  const { engine } = context;
  const containers = containersOf(session);
  await settleAll(containers.map(({ id }) => removeContainer(engine, id)));
  if (containers.some(({ volumes }) => volumes.length > 0)) {
    await removeVolume(engine, sessionVolume(session.id));
  }
  await leaveShared(context, session);
  if (session.source === 'connect') await removeFolder(await sessionFolder(context, session));
}

/**
 * Removes a session, and starts what it stopped. The caller holds its lock. The sidecars go last, since
 * their labels record what to start. They stay while a taken port keeps the service from starting.
 */
export async function removeSession(context: Context, session: Session): Promise<void> {
  context.progress.step(`Stopping ${session.name}`);
  try {
    if (session.stopped.length > 0) {
      await giveServiceBack(context, session);
    } else {
      const running = containersOf(session).filter(isRunning);
      await stopSidecars(
        withoutAbort(context),
        running.map(({ id }) => id),
      );
    }
  } catch (error) {
    if (error instanceof PortsideError && error.code === 'PORT_IN_USE') {
      const name = fullName(session);
      const hint = `The session ${name} stays. Free the port, and run \`portside stop ${name}\`.`;
      throw new PortsideError(error.message, hint, error.code);
    }
    // The sidecars' labels are the only record of a service that is still to be started.
    if (!(error instanceof UnreachableError)) await removeParts(context, session);
    throw error;
  }
  await removeParts(context, session);
}
