import {
  isAlias,
  isMap,
  isNode,
  isScalar,
  isSeq,
  LineCounter,
  parseAllDocuments,
  visit,
  type Document,
} from 'yaml';
import { messageOf } from '../model/errors';
import { quote } from '../model/text';

/** Enough for every session of a file to use a few anchors, and few enough to stop a bomb. */
const MAX_ALIASES = 20_000;

export const MAX_DEPTH = 32;
export const TOO_DEEP = `values are nested more than ${MAX_DEPTH} deep`;

export interface Fault {
  offset: number;
  message: string;
}

export interface Yaml {
  /** Every scalar is text, so `22:22` and `no` stay as written. Undefined if it is not YAML at all. */
  value: unknown;
  faults: Fault[];
  /** Where a path leads, or the nearest place above it that exists. */
  locate: (path: readonly string[], atKey?: boolean) => number;
  /** An offset as LINE:COLUMN. */
  place: (offset: number) => string;
}

function offsetOf(node: unknown): number {
  return (isNode(node) && node.range?.[0]) || 0;
}

/** The cause of a fault, where its line shows that better than the parser's words do. */
function causeAt(text: string, offset: number): string | undefined {
  const line = text.slice(text.lastIndexOf('\n', offset - 1) + 1, offset + 80);
  if (line.startsWith('```')) return 'this line is a Markdown fence, and no part of the YAML';
  return /^ *\t/.test(line) ? 'YAML is indented with spaces, and this line has a tab' : undefined;
}

/** The library's own check takes quadratic time. */
function duplicateKeys(document: Document): Fault[] {
  const faults: Fault[] = [];
  visit(document, {
    Map(_, { items }) {
      const seen = new Set<string>();
      for (const { key } of items) {
        const name = isScalar(key) && typeof key.value === 'string' ? key.value.trim() : '';
        if (seen.has(name))
          faults.push({ offset: offsetOf(key), message: `duplicate key ${quote(name)}` });
        if (name && name !== '<<') seen.add(name);
      }
    },
  });
  return faults;
}

function pairOf(
  document: Document,
  node: unknown,
  name: string,
): { key: unknown; value: unknown } | undefined {
  const map = isAlias(node) ? node.resolve(document) : node;
  if (!isMap(map)) return undefined;
  const named = (wanted: string): typeof map.items =>
    map.items.filter(({ key }) => isScalar(key) && key.source?.trim() === wanted);
  const merged = named('<<').flatMap(({ value }) => (isSeq(value) ? value.items : [value]));
  return named(name)[0] ?? merged.map((other) => pairOf(document, other, name)).find(Boolean);
}

export function parseYaml(given: string): Yaml {
  // Text that is pasted from a web page often has no-break spaces.
  const text = given.replaceAll('\u00a0', ' ');
  const lineCounter = new LineCounter();
  const options = { schema: 'failsafe', merge: true, uniqueKeys: false, prettyErrors: false };
  const [document, ...more] = parseAllDocuments(text, {
    ...options,
    customTags: ['null'],
    logLevel: 'error',
    lineCounter,
  });
  const faults = (document?.errors ?? []).map(({ pos: [offset], code, message }) => ({
    offset,
    message: code === 'RESOURCE_EXHAUSTION' ? TOO_DEEP : (causeAt(text, offset) ?? message),
  }));
  const second = more.find((other) => !isScalar(other.contents) || other.contents.source);
  if (second)
    faults.push({ offset: second.range[0], message: 'the file holds more than one YAML document' });
  let value: unknown;
  try {
    if (faults.length === 0) value = document?.toJS({ maxAliasCount: MAX_ALIASES }) ?? null;
    if (document && value) faults.push(...duplicateKeys(document));
  } catch (error) {
    faults.push({
      offset: 0,
      message: messageOf(error).replace(/^Excessive alias.*/, 'aliases expand too far'),
    });
  }
  const locate: Yaml['locate'] = (path, atKey) => {
    let pair: { key: unknown; value: unknown } = {
      key: document?.contents,
      value: document?.contents,
    };
    for (const name of path) {
      const next = document && pairOf(document, pair.value, name);
      if (!next) return offsetOf(pair.key);
      pair = next;
    }
    return offsetOf(
      atKey || (isScalar(pair.value) && pair.value.value === null) ? pair.key : pair.value,
    );
  };
  const place = (offset: number): string => Object.values(lineCounter.linePos(offset)).join(':');
  return { value, faults, locate, place };
}
