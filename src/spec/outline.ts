import { existsSync, readdirSync, realpathSync } from 'node:fs';
import { basename, dirname, join, parse, resolve } from 'node:path';
import { tryOrUndefined, messageWithHint, InvalidError } from '../model/errors';
import { checkSessionName, toSessionName } from '../model/names';
import type { SetOwner } from '../model/spec';
import { isRecord } from '../util/collections';
import { variablesIn } from './dotenv';
import { interpolate } from './interpolate';
import { openFile, readTextFile, type Invocation } from './text-file';
import { parseYaml } from './yaml';

// Works out which sessions belong to a file. Only the names in the file are needed, so this works
// for an invalid file too.

export function sessionsIn(file: unknown): [name: string, input: unknown][] {
  return isRecord(file) && isRecord(file.sessions) ? Object.entries(file.sessions) : [];
}

function declares(path: string, name: string): boolean {
  const value =
    path === '-' ? undefined : tryOrUndefined(() => parseYaml(readTextFile(path)).value);
  return sessionsIn(value).some(([own]) => own === name);
}

/**
 * Returns the path that a session records as its file. A pipe has no lasting name, so it counts as
 * standard input.
 */
export function fileIdentity(path: string, folder: string): string {
  if (path === '-' || /^\/(dev|proc)\/(?!shm\/)/.test(path)) return '-';
  return join(realpathSync(folder), basename(path));
}

/**
 * Returns a file's set, with a function that tells which other file a session belongs to. Files
 * share a set when they share a folder or a `name`.
 */
export function ownerFor(file: string, set: string, sessions: { name: string }[]): SetOwner {
  const siblings = (): string[] =>
    readdirSync(dirname(file))
      .map((entry) => resolve(dirname(file), entry))
      .filter((other) => /\.ya?ml$/.test(other) && other !== file);
  const otherFile: SetOwner['otherFile'] = ({ name, origin: { file: from } }) => {
    if (from === file) return undefined;
    if (sessions.some((own) => own.name === name)) {
      return from && file !== '-' && declares(from, name) ? from : undefined;
    }
    // The first release recorded no file.
    if (!from) return siblings().find((other) => declares(other, name));
    const hasMoved = !existsSync(from) && parse(from).name === parse(file).name;
    return hasMoved ? undefined : from;
  };
  return { name: set, otherFile };
}

/**
 * Returns the file's `name`, if it has one. If the text is not valid YAML, the `name` line is
 * parsed alone.
 */
function writtenName(text: string, value: unknown): string | undefined {
  const [line] = value === undefined ? (/^["']?name["']?\s*:.*/m.exec(text) ?? []) : [];
  const top = line ? parseYaml(line).value : value;
  const name = isRecord(top) ? top.name : undefined;
  if (typeof name === 'string' || (name === undefined && !line)) return name;
  throw new InvalidError('it is not a word');
}

/** Reads only the names in a file, which is all that `down` needs. */
export function readOwner(path: string, invocation: Invocation): SetOwner {
  const [text, folder] = openFile(path, invocation);
  const { value } = parseYaml(text);
  let set: string;
  try {
    const name = writtenName(text, value);
    set =
      name === undefined
        ? toSessionName(basename(folder))
        : interpolate(name, variablesIn({ ...invocation, cwd: folder })).trim();
    checkSessionName(set);
  } catch (error) {
    throw new InvalidError(
      `cannot tell the set's name from ${path}: ${messageWithHint(error)}`,
      'Correct `name`, or stop its sessions with `portside stop`.',
    );
  }
  const names = sessionsIn(value).map(([name]) => ({ name }));
  // Input that lists no session can only mean the whole set.
  if (path === '-' && names.length === 0) return { name: set, otherFile: () => undefined };
  return ownerFor(fileIdentity(path, folder), set, names);
}
