import { explain, ProblemsError } from '../model/errors';
import { interpolate, type Variables } from './interpolate';

const ASSIGNMENT =
  /[^\S\n]*(?:export[^\S\n]+)?([\w.-]+)[^\S\n]*(?:[=:][^\S\n]*(?:'((?:\\'|[^'])*)'|"((?:\\.|[^"\\])*)"|(?!['"\s])([^\n]*))?)?[^\S\n]*(?:#[^\n]*)?(?:\n|$)/sy;
const BLANK = /[^\S\n]*(?:#[^\n]*)?(?:\n|$)/y;
const ESCAPES: Record<string, string> = {
  n: '\n',
  r: '\r',
  t: '\t',
  $: '$$',
  '"': '"',
  '\\': '\\',
};

function valueOf(
  [whole, , single, double, bare]: RegExpExecArray,
  variables: Variables,
): string | undefined {
  if (single !== undefined) return single.replaceAll("\\'", "'");
  if (double !== undefined) {
    return interpolate(
      double.replace(/\\(.)/gs, (escape, code: string) => ESCAPES[code] ?? escape),
      variables,
    );
  }
  if (bare !== undefined) return interpolate(bare.replace(/\s#.*/s, '').trim(), variables);
  return /^[^#]*[=:]/.test(whole) ? '' : undefined;
}

/** Reads a .env file as Compose does. The environment wins over it. */
export function parseDotenv(
  text: string,
  fileName: string,
  environment: NodeJS.ProcessEnv,
): Map<string, string> {
  const values = new Map<string, string>();
  const variables = {
    get: (name: string) =>
      Object.hasOwn(environment, name) ? environment[name] : values.get(name),
  };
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
export function formatDotenv(name: string, value: string): string {
  if (/^[\w@%+=:,./-]*$/.test(value)) return `${name}=${value}`;
  if (!/['\r]|\\$/.test(value)) return `${name}='${value}'`;
  return `${name}="${value.replace(/["\\$]/g, '\\$&').replaceAll('\r', '\\r')}"`;
}
