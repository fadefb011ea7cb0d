import { listUserContainers, stopContainer } from '../../docker/containers';
import type { Context } from '../../docker/context';
import { containersOf } from '../../model/names';
import type { Session } from '../../model/session';
import { sessionId, type Declaration, type Identity } from '../../model/spec';
import { withLock } from '../../state/locks';
import { settleAll } from '../../util/collections';
import { removeSession } from '../apply/remove';
import { readListing, readSession } from '../observe/listing';
import { followAliases } from './follow-aliases';
import { converge } from './start';

// A Compose service whose provider is Portside is one session, in a set named after the project.

/** Starts, replaces or repairs a provider's session. */
export async function provide(context: Context, declaration: Declaration): Promise<Session> {
  const id = sessionId(declaration);
  const session = await withLock(context, id, async () => {
    const listing = await readListing(context.engine);
    return converge(
      context,
      listing,
      declaration,
      listing.sessions.find((each) => each.id === id),
    );
  });
  await followAliases(context, [session]);
  return session;
}

/**
 * Removes the provider's session. It also stops any container from before the service had a
 * provider, which Compose starts but does not stop.
 */
export async function withdraw(context: Context, identity: Identity): Promise<boolean> {
  const { engine } = context;
  const id = sessionId(identity);
  const removed = await withLock(context, id, async () => {
    const session = await readSession(engine, id);
    if (!session) return undefined;
    await removeSession(context, { ...session, stopped: [] });
    const left = containersOf(await listUserContainers(engine), session.target);
    await settleAll(left.map((container) => stopContainer(engine, container.id)));
    return session;
  });
  await followAliases(context, [removed]);
  return removed !== undefined;
}
