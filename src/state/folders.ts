import { accessSync, constants, existsSync, lstatSync, mkdirSync } from 'node:fs';
import { homedir, tmpdir } from 'node:os';
import { dirname, isAbsolute, join } from 'node:path';
import { thisProcess } from '../machine/processes';
import { tryOrUndefined, fileError, InvalidError } from '../model/errors';
import { digest } from '../util/collections';

/** Whether a folder can be written to, or made. */
function isWritable(path: string): boolean {
  const parent = dirname(path);
  if (!existsSync(path)) return parent !== path && isWritable(parent);
  const check = (): boolean => {
    accessSync(path, constants.W_OK | constants.X_OK);
    return true;
  };
  return tryOrUndefined(check) ?? false;
}

function folderInHome(env: NodeJS.ProcessEnv): string | undefined {
  const home = env.HOME || tryOrUndefined(homedir);
  // A missing home is not Portside's to make.
  return home && existsSync(home) ? join(home, '.local/state/portside') : undefined;
}

/** Returns a private folder under the temporary one, or undefined if what is there is not the user's alone. */
function temporaryFolder(env: NodeJS.ProcessEnv): string | undefined {
  const uid = process.getuid?.();
  const path = join(env.TMPDIR || tmpdir(), `portside-${uid ?? 'state'}`);
  tryOrUndefined(() => mkdirSync(path, { mode: 0o700 }));
  const found = tryOrUndefined(() => lstatSync(path));
  const isPrivate = uid === undefined || (found?.uid === uid && (found.mode & 0o077) === 0);
  return found?.isDirectory() && isPrivate ? path : undefined;
}

/** Where Portside keeps this user's files. With a read-only or missing home, that is a temporary folder. */
export function stateFolder(env: NodeJS.ProcessEnv): string {
  const given = [env.XDG_STATE_HOME, env.LOCALAPPDATA].find((path) => path && isAbsolute(path));
  if (given) return join(given, 'portside');
  const usual = folderInHome(env);
  if (usual && isWritable(usual)) return usual;
  // Where neither will do, the first write fails and says so.
  return temporaryFolder(env) ?? usual ?? join(env.HOME ?? '/', '.local/state/portside');
}

/** Returns an id that tells this state folder, and so its keeper, from those of other users and machines. */
export function stateFolderId(folder: string): string {
  const { machine, host } = thisProcess();
  return digest([machine || host, folder]);
}

/** The certificate of the authority that signs the names under .localhost. Its key is beside it. */
export function authorityPath(folder: string): string {
  return join(folder, 'authority', 'portside-localhost.crt');
}

/** Makes a folder within the state folder, which no other user can open. */
export function makePrivateFolder(path: string): void {
  try {
    mkdirSync(path, { recursive: true, mode: 0o700 });
  } catch (error) {
    const hint = 'Set XDG_STATE_HOME to a folder that you can write to.';
    throw new InvalidError(fileError('make', path, error).message, hint);
  }
}
