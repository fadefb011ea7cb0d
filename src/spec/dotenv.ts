import { statSync } from 'node:fs';
import { join } from 'node:path';
import { tryOrUndefined, messageWithHint, ProblemsError } from '../model/errors';
import { interpolate, type Variables } from './interpolate';
import { readTextFile, type Invocation } from './text-file';

const SPACES = String.raw`[^\S\n]*(?![^\S\n])`;
const NAME = String.raw`[\p{L}\p{N}\p{M}_.[\]\uFFFD-]+`;
const VALUE = String.raw`'((?:\\'|[^'])*)'|"((?:\\.|[^"\\])*)"|(?!['"\s])([^\n]*)(?![^\n])`;
const ASSIGNMENT = new RegExp(
  String.raw`${SPACES}(?:export[^\S\n]${SPACES})?(${NAME})${SPACES}` +
    String.raw`(?:[=:]${SPACES}(?:(?:${VALUE})${SPACES})?)?(?:#[^\n]*)?(?:\n|$)`,
  'suy',
);
const BLANK = /[^\S\n]*(?:#[^\n]*)?(?:\n|$)/y;
const ESCAPES: Record<string, string> = {
  a: '\x07',
  b: '\b',
  f: '\f',
  n: '\n',
  r: '\r',
  t: '\t',
  v: '\v',
  $: '$$',
  '"': '"',
  '\\': '\\',
};

function unescape(escape: string, code: string): string {
  return code.length > 1 ? String.fromCharCode(parseInt(code, 8)) : (ESCAPES[code] ?? escape);
}

function valueOf(
  [whole, , single, double, bare]: RegExpExecArray,
  variables: Variables,
): string | undefined {
  if (single !== undefined) return single.replaceAll("\\'", "'");
  if (double !== undefined) {
    return interpolate(double.replace(/\\(0[0-3][0-7]{2}|.)/gs, unescape), variables);
  }
  if (bare !== undefined) return interpolate(bare.replace(/\s#.*/s, '').trim(), variables);
  return /^[^#]*[=:]/.test(whole) ? '' : undefined;
}

/** Reads a .env file as Compose does. The environment wins over it. */
export function parseDotenv(text: string, fileName: string, outer: Variables): Map<string, string> {
  const values = new Map<string, string>();
  const variables = { ...outer, get: (name: string) => outer.get(name) ?? values.get(name) };
  for (let at = 0; at < text.length;) {
    BLANK.lastIndex = ASSIGNMENT.lastIndex = at;
    const blank = BLANK.exec(text);
    const assignment = blank ? null : ASSIGNMENT.exec(text);
    try {
      if (!blank && !assignment) throw new Error('expected NAME=VALUE, with any quote closed');
      const value = assignment ? valueOf(assignment, variables) : undefined;
      if (value !== undefined) values.set(assignment?.[1] ?? '', value);
    } catch (error) {
      throw new ProblemsError([
        `${fileName}:${text.slice(0, at).split('\n').length}:1: ${messageWithHint(error)}`,
      ]);
    }
    at += (blank ?? assignment)?.[0].length ?? 0;
  }
  return values;
}

/**
 * Returns an env file's text, or '' if the path is not a file. A Python virtual environment is
 * often a folder named .env.
 */
export function readOptionalEnvFile(path: string): string {
  return tryOrUndefined(() => statSync(path).isFile()) ? readTextFile(path) : '';
}

/**
 * Returns variables that are looked up in the environment, and then in the folder's .env file,
 * which is read only when needed. `used` collects the values that came from the environment.
 */
export function variablesIn(
  { cwd, env }: Invocation,
  onUnset?: Variables['onUnset'],
  used?: Map<string, string>,
): Variables {
  const path = join(cwd, '.env');
  const fromEnvironment: Variables['get'] = (name) => {
    const value = Object.hasOwn(env, name) ? env[name] : undefined;
    if (value !== undefined) used?.set(name, value);
    return value;
  };
  const outer: Variables = { get: fromEnvironment, onUnset };
  let values: Map<string, string> | undefined;
  const get: Variables['get'] = (name) =>
    outer.get(name) ?? (values ??= parseDotenv(readOptionalEnvFile(path), path, outer)).get(name);
  return { get, onUnset };
}
