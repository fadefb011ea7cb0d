import { homedir } from 'node:os';
import { isAbsolute, join } from 'node:path';
import type { Context } from '../docker/context';
import { readPlatform } from '../docker/platform';
import { digest } from '../model/collections';

export function stateFolder(env: NodeJS.ProcessEnv): string {
  const given = [env.XDG_STATE_HOME, env.LOCALAPPDATA].find((path) => path && isAbsolute(path));
  return join(given ?? join(env.HOME || homedir(), '.local/state'), 'portside');
}

/** A session's files on this machine, which go with it. It is derived, so no label can name another path. */
export async function sessionFolder({ engine, home }: Context, id: string): Promise<string> {
  const { identity } = await readPlatform(engine);
  return join(home, `files-${digest([identity, id])}`);
}
