import { existsSync, realpathSync } from 'node:fs';
import { delimiter, dirname, isAbsolute, join, relative, resolve } from 'node:path';
import { tryOrUndefined } from '../../model/errors';
import { parseDotenv, readOptionalEnvFile } from '../dotenv';
import type { Variables } from '../interpolate';
import { findUpward, readTextFile, type Invocation } from '../text-file';

// Finds a project's files and variables by the rules of `docker compose`.

const MAIN_FILES = ['compose.yaml', 'compose.yml', 'docker-compose.yml', 'docker-compose.yaml'];
export const OVERRIDE_FILES = [
  'compose.override.yml',
  'compose.override.yaml',
  'docker-compose.override.yml',
  'docker-compose.override.yaml',
];

export interface ComposeLocation {
  /** The project's folder, which is that of its first file. */
  folder: string;
  files: string[];
  variables: Variables;
}

export function isSameFolder(left: string, right: string): boolean {
  return (
    left === right || (tryOrUndefined(() => realpathSync(left) === realpathSync(right)) ?? false)
  );
}

/**
 * Returns the invocation with its folder spelt as the user's shell spells it. Node resolves
 * symbolic links and Compose does not, so a project in a linked folder is named after the link.
 */
export function asShellSeesIt({ cwd, env }: Invocation): Invocation {
  const shellFolder = env.PWD && isAbsolute(env.PWD) ? env.PWD : cwd;
  const linked = tryOrUndefined(() =>
    resolve(shellFolder, relative(realpathSync(shellFolder), cwd)),
  );
  const folder = linked && isSameFolder(linked, cwd) ? linked : cwd;
  return { cwd: folder, env: { ...env, PWD: folder } };
}

/** Returns an invocation in which Compose reads just these files. */
export function withFiles({ cwd, env }: Invocation, files: string[]): Invocation {
  return { cwd, env: { ...env, COMPOSE_FILE: files.join('\n'), COMPOSE_PATH_SEPARATOR: '\n' } };
}

/**
 * Returns the variables of an env file. The file is parsed only when asked for a name that it
 * mentions, so that an error in it breaks no other lookup.
 */
function variablesOfFile(path: string, text: string, outer: Variables): Variables {
  let values: Map<string, string> | undefined;
  return {
    get(name) {
      if (!text.includes(name)) return undefined;
      values ??= parseDotenv(text, path, outer);
      return values.get(name);
    },
  };
}

function firstOf(...sources: Variables[]): Variables {
  return {
    get: (name) => sources.reduce<string | undefined>((v, each) => v ?? each.get(name), undefined),
  };
}

/** Adds a folder's .env behind the variables that are known already. */
function withDotenvOf(folder: string, known: Variables): Variables {
  const path = join(folder, '.env');
  return firstOf(known, variablesOfFile(path, readOptionalEnvFile(path), known));
}

/**
 * Combines the shell's variables with those of env files. The shell wins, and a later file wins
 * over an earlier one.
 */
function withEnvFiles(paths: string[], shell: Variables): Variables {
  let fileVariables = firstOf();
  for (const path of paths) {
    const earlier = firstOf(shell, fileVariables);
    fileVariables = firstOf(variablesOfFile(path, readTextFile(path), earlier), fileVariables);
  }
  return firstOf(shell, fileVariables);
}

function findFiles(cwd: string, variables: Variables): string[] {
  const listed = variables.get('COMPOSE_FILE');
  if (listed) {
    const separator = variables.get('COMPOSE_PATH_SEPARATOR') || delimiter;
    return listed.split(separator).map((path) => resolve(cwd, path));
  }
  const main = findUpward(MAIN_FILES, cwd);
  if (!main) return [];
  const override = OVERRIDE_FILES.map((name) => join(dirname(main), name)).find(existsSync);
  return override ? [main, override] : [main];
}

/**
 * Finds a project's Compose files and variables. Returns undefined if there is no Compose file, and
 * throws if an env file that is needed cannot be read.
 */
export function locateComposeFiles({ cwd, env }: Invocation): ComposeLocation | undefined {
  const shell: Variables = { get: (name) => (Object.hasOwn(env, name) ? env[name] : undefined) };
  const envFiles = (env.COMPOSE_ENV_FILES ?? '').split(',').filter(Boolean);
  const readsDotenv =
    envFiles.length === 0 && !/^(1|t|true)$/i.test(env.COMPOSE_DISABLE_ENV_FILE ?? '');
  const paths = envFiles.map((path) => resolve(cwd, path));
  const variables = readsDotenv ? withDotenvOf(cwd, shell) : withEnvFiles(paths, shell);

  const files = findFiles(cwd, variables);
  if (files[0] === undefined) return undefined;
  const folder = dirname(files[0]);
  return { folder, files, variables: readsDotenv ? withDotenvOf(folder, variables) : variables };
}
