// Another session's sidecar may be in a stand-in's network namespace, and hold its packets back. The stand-in's resets
// would then be lost with the namespace.
import { ignoreStatus, type Engine } from '../docker/client';
import { inspectContainer, listContainers } from '../docker/containers';
import { runScript } from '../docker/streams';
import { kindOf } from '../kinds';
import { hasOwnNamespace, isRunning, namespaceOwner } from '../model/inventory';
import { readSidecar } from '../state/sidecars';
import { filterAsync, settleAll } from '../util/collections';
import letGo from './let-go.sh?raw';

async function isStandIn(engine: Engine, id: string): Promise<boolean> {
  const container = await inspectContainer(engine, id);
  const sidecar = container && hasOwnNamespace(container) ? readSidecar(container) : undefined;
  return sidecar !== undefined && kindOf(sidecar.session.spec).listens === 'network';
}

/** Makes the sidecars in the namespaces of these, which are about to stop, pass on what they hold and all that follows. */
export async function releaseGuests(engine: Engine, ids: string[]): Promise<void> {
  const hosts = await filterAsync(ids, (id) => isStandIn(engine, id));
  if (hosts.length === 0) return;
  const guests = (await listContainers(engine)).filter(
    (each) => isRunning(each) && readSidecar(each) && hosts.includes(namespaceOwner(each) ?? ''),
  );
  // The engine fails an exec in a sidecar that stops just then.
  await settleAll(guests.map(({ id }) => ignoreStatus([500], runScript(engine, id, letGo))));
}
