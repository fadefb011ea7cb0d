// How the hook for Node is written into NODE_OPTIONS. The hook uses this too, so it must run on Node 14.
//
// Two tools shape the form. Turborepo gives its tasks NODE_OPTIONS but no variable of ours, so the option
// itself carries the hook's settings. Next.js 15 joins the values of several `--require` into one path,
// so the hook is the only one, and loads the others.
import { sep } from 'node:path';

export interface HookSettings {
  /** The path of the table of names. */
  table: string;
  /** The modules that the user has Node load first. */
  preloads: string[];
}

const WORD = /(?:"(?:\\.|[^"\\])*"|[^ "])+/g;
const QUOTED = /"((?:\\.|[^"\\])*)"/g;
/**
 * Matches the hook's path, whose `portside-HEX/..` holds the settings. Node drops that part without
 * looking for the folder.
 */
const SETTINGS_IN_PATH = /[\\/]portside-([\da-f]+)[\\/]\.\.[\\/]node\.cjs$/;

function unquote(word: string): string {
  return word.replace(QUOTED, (_, text: string) => text.replace(/\\(.)/g, '$1'));
}

function splitRequires(options: string): { requires: string[]; others: string[] } {
  const words: string[] = options.match(WORD) ?? [];
  const requires: string[] = [];
  const others: string[] = [];
  for (let word = words.shift(); word !== undefined; word = words.shift()) {
    const option = unquote(word);
    const next = /^(?:-r|--require)$/.test(option) ? words.shift() : undefined;
    if (next !== undefined) requires.push(unquote(next));
    else if (option.startsWith('--require=')) requires.push(option.slice('--require='.length));
    else others.push(word);
  }
  return { requires, others };
}

function settingsIn(path: string): HookSettings | undefined {
  const hex = SETTINGS_IN_PATH.exec(path)?.[1];
  return hex ? (JSON.parse(Buffer.from(hex, 'hex').toString()) as HookSettings) : undefined;
}

export function readHookSettings(options: string): HookSettings | undefined {
  return splitRequires(options).requires.map(settingsIn).find(Boolean);
}

/**
 * Returns NODE_OPTIONS with the hook as the only `--require`, in place of any earlier hook. The hook loads
 * the other modules.
 */
export function withHook(options: string, hooksFolder: string, table: string): string {
  const { requires, others } = splitRequires(options);
  const preloads = requires.flatMap((path) => settingsIn(path)?.preloads ?? path);
  const hex = Buffer.from(JSON.stringify({ table, preloads } satisfies HookSettings)).toString(
    'hex',
  );
  const script = [hooksFolder, `portside-${hex}`, '..', 'node.cjs'].join(sep);
  return [`--require "${script.replace(/["\\]/g, '\\$&')}"`, ...others].join(' ');
}
