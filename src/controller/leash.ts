// A leash is an open connection from a process to each sidecar of its session. The sidecar's effect ends when that
// connection does, which takes no keeper and works on any machine.
import { once } from 'node:events';
import type { Context } from '../docker/context';
import { execute, unreference } from '../docker/streams';
import { containerIds, runningSidecars, type Session } from '../model/session';
import type { Listing } from '../model/snapshot';
import { isSameStart } from '../model/spec';
import { leashScriptOf } from '../relays';
import type { Repairer } from './repairer';

const RETRY_MS = 1000;

/** Holds a session's sidecars, and those that replace them, until it is stopped. Does nothing if it has no leash. */
export async function holdLeash(
  { engine }: Context,
  repairer: Repairer,
  session: Session,
): Promise<void> {
  const script = leashScriptOf(session);
  if (!script) return;
  const held = new Set<string>();
  let wanted = containerIds(runningSidecars([session]));

  const attach = async (id: string): Promise<void> => {
    const stream = await execute(engine, id, ['sh', '-c', script]);
    stream.on('error', () => undefined).on('close', () => release(id));
    await Promise.race([once(stream, 'data'), once(stream, 'close')]);
    unreference(stream.resume());
  };
  const hold = async (id: string): Promise<void> => {
    held.add(id);
    await attach(id).catch((error: unknown) => {
      release(id);
      throw error;
    });
  };
  // A sidecar that cannot be held is being replaced, or the engine is away for now.
  const holdMissing = (): void => {
    for (const id of wanted) if (!held.has(id)) hold(id).catch(() => undefined);
  };
  const release = (id: string): void => {
    held.delete(id);
    setTimeout(() => repairer.isRepairing(session) && holdMissing(), RETRY_MS).unref();
  };
  const follow = ({ sessions }: Listing): void => {
    const same = sessions.filter(
      ({ id, origin }) => id === session.id && isSameStart(origin, session.origin),
    );
    wanted = containerIds(runningSidecars(same));
    if (repairer.isRepairing(session)) holdMissing();
    else repairer.watchers.delete(follow);
  };

  repairer.watchers.add(follow);
  await Promise.all(wanted.map(hold));
}
