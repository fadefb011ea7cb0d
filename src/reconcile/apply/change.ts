import type { Engine } from '../../docker/client';
import { endRestarts, removeContainer, renameContainer } from '../../docker/containers';
import { withoutAbort, type Context } from '../../docker/context';
import { ensureImage } from '../../docker/images';
import { runScript } from '../../docker/streams';
import { removeVolume } from '../../docker/volumes';
import { imageOf } from '../../model/definition';
import { LEAVING, OUTDATED } from '../../model/labels';
import { containerIds, type Session, type Sidecar } from '../../model/session';
import { stopSidecars } from '../../resets/stop-sidecars';
import { sessionVolume } from '../../sidecar/layout';
import { LEAVE_SCRIPT } from '../../sidecar/supervisor';
import { giveBack } from '../../state/give-back';
import { settleAll } from '../../util/collections';
import type { Change, CleanUp } from '../plan/operations';
import { leaveShared } from './shared';
import { Transaction, type Exclusively } from './transaction';

function markOutdated(engine: Engine, { container: { id, name } }: Sidecar): Promise<void> {
  return renameContainer(engine, id, name + OUTDATED);
}

/**
 * Lets a far end finish its open connections, or removes it if it has none. A busy far end is renamed, so that
 * it no longer counts as part of the session.
 */
async function drain(engine: Engine, { container: { id, name } }: Sidecar): Promise<void> {
  await endRestarts(engine, id);
  const [isBusy] = await runScript(engine, id, LEAVE_SCRIPT);
  await (isBusy === 'busy'
    ? renameContainer(engine, id, name + LEAVING)
    : removeContainer(engine, id));
}

async function perform(context: Context, session: Session, operation: CleanUp): Promise<unknown> {
  const { engine } = context;
  switch (operation.type) {
    case 'outdate':
      return settleAll(operation.sidecars.map((each) => markOutdated(engine, each)));
    case 'drain':
      return settleAll(operation.sidecars.map((each) => drain(engine, each)));
    case 'start-containers':
      return giveBack(context, operation.stopped, operation);
    case 'remove':
      await stopSidecars(context, containerIds(operation.running));
      return settleAll(containerIds(operation.sidecars).map((id) => removeContainer(engine, id)));
    case 'remove-volume':
      return removeVolume(engine, sessionVolume(session.id));
    case 'leave-shared':
      return leaveShared(context, operation.session);
  }
}

/**
 * Carries out a change. If an operation fails, the earlier ones are undone. A failure in the clean-up undoes
 * nothing.
 */
export async function applyChange(
  given: Context,
  { session, operations, cleanUp }: Change,
  exclusively: Exclusively,
): Promise<void> {
  const context = { ...given, image: imageOf(session) };
  await ensureImage(context);
  context.progress.step(`Starting ${session.name}`);
  await new Transaction(context, session, exclusively).run(operations);
  const failures: unknown[] = [];
  for (const operation of cleanUp) {
    await perform(withoutAbort(context), session, operation).catch((error: unknown) =>
      failures.push(error),
    );
  }
  if (failures.length > 0) throw failures[0];
}
