import { statSync } from 'node:fs';
import { join } from 'node:path';
import { explain, ProblemsError } from '../model/errors';
import { interpolate, type Variables } from './interpolate';
import { readTextFile, type Surroundings } from './text-file';

const ASSIGNMENT =
  /[^\S\n]*(?:export[^\S\n]+)?([\p{L}\p{N}\p{M}_.[\]\uFFFD-]+)[^\S\n]*(?:[=:][^\S\n]*(?:'((?:\\'|[^'])*)'|"((?:\\.|[^"\\])*)"|(?!['"\s])([^\n]*))?)?[^\S\n]*(?:#[^\n]*)?(?:\n|$)/suy;
const BLANK = /[^\S\n]*(?:#[^\n]*)?(?:\n|$)/y;
const ESCAPES: Record<string, string> = {
  ...{ a: '\x07', b: '\b', f: '\f', n: '\n', r: '\r', t: '\t', v: '\v' },
  ...{ $: '$$', '"': '"', '\\': '\\' },
};

/** No spelling of a backtick in double quotes reads the same in a shell and in Compose. */
const BACKTICK = 'PORTSIDE_BACKTICK';

function unescape(escape: string, code: string): string {
  return code.length > 1 ? String.fromCharCode(parseInt(code, 8)) : (ESCAPES[code] ?? escape);
}

function valueOf(
  [whole, , single, double, bare]: RegExpExecArray,
  variables: Variables,
): string | undefined {
  if (single !== undefined) return single.replaceAll("\\'", "'");
  if (double !== undefined)
    return interpolate(double.replace(/\\(0[0-3][0-7]{2}|.)/gs, unescape), variables);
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
        `${fileName}:${text.slice(0, at).split('\n').length}:1: ${explain(error)}`,
      ]);
    }
    at += (blank ?? assignment)?.[0].length ?? 0;
  }
  return values;
}

/** Single quotes where they will do, since every dotenv reader and every shell takes them literally. */
function quoted(value: string): string {
  if (/^[\w@%+=:,./-]*$/.test(value)) return value;
  if (!/['\r]|\\$/.test(value)) return `'${value}'`;
  const escaped = value.replace(/["\\$]/g, '\\$&').replaceAll('\r', '\\r');
  return `"${escaped.replaceAll('`', () => `\${${BACKTICK}}`)}"`;
}

export function isDotenvName(name: string): boolean {
  return /^[\w.-]+$/.test(name);
}

/** Lines that both a shell and Compose read back as these values. */
export function formatDotenv(variables: [name: string, value: string][]): string[] {
  const own = variables.filter(([name]) => name !== BACKTICK);
  const lines = own.map(([name, value]) => `${name}=${quoted(value)}`);
  const isNeeded = own.some(([, value]) => value.includes('`') && quoted(value).startsWith('"'));
  return isNeeded ? [`${BACKTICK}='\`'`, ...lines] : lines;
}

/** The environment, and behind it the .env file of a folder, which is read only if it is asked. */
export function variablesIn({ cwd, env }: Surroundings, onUnset?: Variables['onUnset']): Variables {
  const path = join(cwd, '.env');
  const outer: Variables = {
    get: (name) => (Object.hasOwn(env, name) ? env[name] : undefined),
    onUnset,
  };
  // A Python virtual environment is often a folder of that name.
  const text = (): string =>
    statSync(path, { throwIfNoEntry: false })?.isFile() ? readTextFile(path) : '';
  let values: Map<string, string> | undefined;
  const get: Variables['get'] = (name) =>
    outer.get(name) ?? (values ??= parseDotenv(text(), path, outer)).get(name);
  return { get, onUnset };
}
