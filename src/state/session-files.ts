import { readdir, rm } from 'node:fs/promises';
import { join } from 'node:path';
import type { Context } from '../docker/context';
import { readPlatform } from '../docker/platform';
import type { Session } from '../model/session';
import { digest } from '../util/collections';

// A connection keeps its hosts file and its copied secrets in a folder of the user's state folder. The
// folder's name is derived, so no label can name another path.

type Owner = Pick<Session, 'id' | 'origin'>;

/**
 * Returns a session's folder name, which includes the engine's identity so that each engine's leftovers can be
 * told apart.
 */
function folderName(engine: string, { id, origin }: Owner): string {
  // Release 0.1 gave sessions no start id.
  if (!origin.startId) return `files-${digest([engine, id])}`;
  return `files-${engine}-${digest([id, origin.startId])}`;
}

export async function sessionFolder({ engine, home }: Context, session: Owner): Promise<string> {
  const { identity } = await readPlatform(engine);
  return join(home, folderName(identity, session));
}

export function removeFolder(path: string): Promise<void> {
  return rm(path, { recursive: true, force: true });
}

/**
 * The folders whose sessions are gone from this engine. `oldIds` are the ids that sessions of release
 * 0.1 may have had, since their folders' names do not show the engine.
 */
export async function findAbandonedFolders(
  { engine, home }: Context,
  readSessions: () => Promise<Session[]>,
  oldIds: string[] = [],
): Promise<string[]> {
  // A folder is made after its session, so the folders are listed first.
  const all = await readdir(home).catch(() => []);
  const names = all.filter((name) => name.startsWith('files-'));
  if (names.length === 0) return [];
  const [{ identity }, sessions] = await Promise.all([readPlatform(engine), readSessions()]);
  const inUse = new Set(sessions.map((session) => folderName(identity, session)));
  const old = new Set(oldIds.map((id) => folderName(identity, { id, origin: {} })));
  return names
    .filter((name) => name.startsWith(`files-${identity}-`) || old.has(name))
    .filter((name) => !inUse.has(name))
    .map((name) => join(home, name));
}
