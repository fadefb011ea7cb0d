// A splitter in a namespace with no network would wait for its callers for ever. But it must outlast every session that
// has used it: their relays would pass its end on to their destinations as a clean close.
import type { Engine } from '../docker/client';
import { inspectContainer, listContainers, stopContainer } from '../docker/containers';
import { sharesPorts } from '../intakes';
import { isRunning, namespaceOwner, type Container } from '../model/inventory';
import { isSplitter } from '../model/labels';
import { hasOutlivedOwner } from '../reconcile/plan/health';
import { readSidecar } from '../state/sidecars';
import { filterAsync, settleAll } from '../util/collections';

function usesSplitter(container: Container): boolean {
  const sidecar = readSidecar(container);
  return sidecar !== undefined && sharesPorts(sidecar.session);
}

/**
 * Stops the splitters that a container's stop has left behind, unless a sidecar there still uses them. Each session calls
 * this after its own sidecars have stopped, so the last one finds no other.
 */
export async function stopStrandedSplitters(engine: Engine, ownerId: string): Promise<void> {
  const [all, owner] = await Promise.all([
    listContainers(engine),
    inspectContainer(engine, ownerId),
  ]);
  const guests = all.filter(
    (each) =>
      isRunning(each) &&
      namespaceOwner(each) === ownerId &&
      (isSplitter(each) || usesSplitter(each)),
  );
  const stranded = await filterAsync(guests, async ({ id }) => {
    const guest = await inspectContainer(engine, id);
    return Boolean(guest?.pid) && hasOutlivedOwner(guest, owner);
  });
  if (stranded.some(usesSplitter)) return;
  await settleAll(stranded.map(({ id }) => stopContainer(engine, id, 0)));
}
