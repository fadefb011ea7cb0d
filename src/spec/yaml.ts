import {
  Composer,
  isAlias,
  isMap,
  isNode,
  isScalar,
  isSeq,
  LineCounter,
  visit,
  type Document,
  type Pair,
  type YAMLError,
  type YAMLMap,
} from 'yaml';
import { InvalidError, messageOf } from '../model/errors';
import { groupBy } from '../util/collections';
import { quote } from '../util/text';
import { anchoredNode, toExpandedValue } from './yaml-aliases';
import { PastLimitError, readTokens, TOO_DEEP, type SizeCheck } from './yaml-tokens';

export interface Fault {
  offset: number;
  message: string;
}

export interface Yaml {
  /**
   * The document's value, or undefined if the text is not YAML. Scalars are text, so `22:22` and
   * `no` stay as written; only a null is not.
   */
  value: unknown;
  faults: Fault[];
  /** Returns the offset of a path's value or key, or of its nearest parent that exists. */
  locate: (path: readonly string[], atKey?: boolean) => number;
  /** Formats an offset as LINE:COLUMN. */
  place: (offset: number) => string;
}

function offsetOf(node: unknown): number {
  return (isNode(node) && node.range?.[0]) || 0;
}

/**
 * Returns the parser's first error, since the later ones mostly follow from it. A Markdown fence or
 * a tab gets a clearer message than the parser's.
 */
function syntaxFault(text: string, errors: YAMLError[]): Fault | undefined {
  const [first] = errors.toSorted((a, b) => a.pos[0] - b.pos[0]);
  if (!first) return undefined;
  const fence = text.search(/^```/m);
  if (fence >= 0) {
    return { offset: fence, message: 'this line is a Markdown fence, and no part of the YAML' };
  }
  const [offset] = first.pos;
  const line = text.slice(text.lastIndexOf('\n', offset - 1) + 1, offset + 80);
  const isTabbed = /^ *\t/.test(line);
  return {
    offset,
    message: isTabbed ? 'YAML is indented with spaces, and this line has a tab' : first.message,
  };
}

/** Finds duplicate keys. The yaml library's own check takes quadratic time. */
function duplicateKeys(document: Document): Fault[] {
  const faults: Fault[] = [];
  visit(document, {
    Map(_, { items }) {
      const seen = new Set<string>();
      for (const { key } of items) {
        const name = isScalar(key) && typeof key.value === 'string' ? key.value.trim() : '';
        if (seen.has(name)) {
          faults.push({ offset: offsetOf(key), message: `duplicate key ${quote(name)}` });
        }
        if (name && name !== '<<') seen.add(name);
      }
    },
  });
  return faults;
}

const pairsByKey = new WeakMap<YAMLMap, Map<string | undefined, Pair[]>>();

/** A map may have a fault at each of its many keys, so it is indexed once. */
function pairsNamed(map: YAMLMap, name: string): Pair[] {
  const index =
    pairsByKey.get(map) ??
    groupBy(map.items, ({ key }) => (isScalar(key) ? key.source?.trim() : undefined));
  pairsByKey.set(map, index);
  return index.get(name) ?? [];
}

function pairOf(node: unknown, name: string): { key: unknown; value: unknown } | undefined {
  const map = isAlias(node) ? anchoredNode(node) : node;
  if (!isMap(map)) return undefined;
  const [own] = pairsNamed(map, name);
  if (own) return own;
  const merges = pairsNamed(map, '<<').flatMap(({ value }) =>
    isSeq(value) ? value.items : [value],
  );
  return merges.map((other) => pairOf(other, name)).find(Boolean);
}

interface Parsed {
  documents: Document.Parsed[];
  /** Why the text is not YAML, or which limit it exceeds. */
  fault?: Fault;
  place: Yaml['place'];
}

function parse(given: string, check?: SizeCheck): Parsed {
  // Text that is pasted from a web page often has no-break spaces.
  const text = given.replaceAll('\u00a0', ' ');
  const lines = new LineCounter();
  const place = (offset: number): string => Object.values(lines.linePos(offset)).join(':');
  const composer = new Composer({
    schema: 'failsafe',
    customTags: ['null'],
    merge: true,
    uniqueKeys: false,
    logLevel: 'error',
  });
  try {
    const documents = [...composer.compose(readTokens(text, lines, check), true, text.length)];
    return {
      documents,
      fault: syntaxFault(
        text,
        documents.flatMap(({ errors }) => errors),
      ),
      place,
    };
  } catch (error) {
    if (!(error instanceof PastLimitError)) throw error;
    return { documents: [], fault: { offset: error.offset, message: error.message }, place };
  }
}

function toValue(document: Document): unknown {
  try {
    return toExpandedValue(document);
  } catch (error) {
    // A chain of aliases can nest values deeply enough to overflow the stack.
    throw new InvalidError(error instanceof RangeError ? TOO_DEEP : messageOf(error));
  }
}

/** Returns the value of each document that is not empty. Throws at the first fault. */
export function parseYamlDocuments(text: string, fileName: string): unknown[] {
  const { documents, fault, place } = parse(text);
  if (fault) throw new InvalidError(`${fileName}:${place(fault.offset)}: ${fault.message}`);
  return documents.map(toValue).filter((value) => value !== null && value !== '');
}

/** Reads a text of one document, and collects its faults. */
export function parseYaml(text: string, check?: SizeCheck): Yaml {
  const { documents, fault, place } = parse(text, check);
  const [document, ...more] = documents;
  const faults = fault ? [fault] : [];
  const second = more.find((other) => !isScalar(other.contents) || other.contents.source);
  if (second && !fault) {
    faults.push({ offset: second.range[0], message: 'the file holds more than one YAML document' });
  }
  let value: unknown;
  try {
    if (faults.length === 0) value = (document && toValue(document)) ?? null;
    if (document && value) for (const fault of duplicateKeys(document)) faults.push(fault);
  } catch (error) {
    faults.push({ offset: 0, message: messageOf(error) });
  }
  const locate: Yaml['locate'] = (path, atKey) => {
    let pair: { key: unknown; value: unknown } = {
      key: document?.contents,
      value: document?.contents,
    };
    for (const name of path) {
      const next = pairOf(pair.value, name);
      if (!next) return offsetOf(pair.key);
      pair = next;
    }
    return offsetOf(
      atKey || (isScalar(pair.value) && pair.value.value === null) ? pair.key : pair.value,
    );
  };
  return { value, faults, locate, place };
}
