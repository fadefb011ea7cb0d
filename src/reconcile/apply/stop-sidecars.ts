import { stopContainer } from '../../docker/containers';
import type { Context } from '../../docker/context';
import { settleAll } from '../../util/collections';

/** Stops sidecars that go together. Some of them may have ended already, or never started. */
export async function stopSidecars(context: Context, ids: string[]): Promise<void> {
  await settleAll(ids.map((id) => stopContainer(context.engine, id, 0)));
}
