import { Composer, isAlias, isMap, isSeq, Lexer, Parser, type CST, type ParsedNode } from 'yaml';
import { quote } from '../model/text';

const MAX_DEPTH = 32;
/** Values in the whole file, once aliases are expanded. */
const MAX_WEIGHT = 500_000;

export interface Fault {
  offset: number;
  message: string;
}

export interface Field {
  keyOffset: number;
  value: Tree;
}

/** A YAML value with its place in the file. Every scalar is text, so `22:22` and `no` stay as written. */
export type Tree = { offset: number; weight: number; depth: number } & (
  | { type: 'text'; text: string }
  | { type: 'empty' }
  | { type: 'list'; items: Tree[] }
  | { type: 'map'; fields: Map<string, Field> }
);

class LimitError extends Error {
  constructor(readonly fault: Fault) {
    super(fault.message);
  }
}

function tooDeep(offset: number): LimitError {
  return new LimitError({ offset, message: `values are nested more than ${MAX_DEPTH} deep` });
}

/** Watches the depth as it parses, because composing a deep document overflows the stack. */
function* tokens(text: string): Generator<CST.Token> {
  const parser = new Parser();
  for (const lexeme of new Lexer().lex(text)) {
    yield* parser.next(lexeme);
    if (parser.stack.length > MAX_DEPTH + 2) throw tooDeep(parser.offset);
  }
  yield* parser.end();
}

function measure(offset: number, children: Tree[]): Pick<Tree, 'offset' | 'weight' | 'depth'> {
  const weight = children.reduce((sum, child) => sum + child.weight, 1);
  const depth = children.reduce((most, child) => Math.max(most, child.depth + 1), 0);
  if (depth > MAX_DEPTH) throw tooDeep(offset);
  if (weight > MAX_WEIGHT)
    throw new LimitError({ offset, message: `aliases expand to more than ${MAX_WEIGHT} values` });
  return { offset, weight, depth };
}

class Builder {
  readonly faults: Fault[] = [];
  private readonly anchors = new Map<string, Tree>();

  build(node: ParsedNode | null, fallbackOffset: number): Tree {
    const offset = node?.range[0] ?? fallbackOffset;
    const empty: Tree = { type: 'empty', ...measure(offset, []) };
    if (!node) return empty;
    if (isAlias(node)) {
      const anchored = this.anchors.get(node.source);
      if (!anchored)
        this.faults.push({
          offset,
          message: `no anchor named ${quote(node.source)} ends before this alias`,
        });
      return anchored ?? empty;
    }
    let tree: Tree = empty;
    if (isSeq(node)) {
      const items = node.items.map((item) => this.build(item, offset));
      tree = { type: 'list', items, ...measure(offset, items) };
    } else if (isMap(node)) {
      tree = this.buildMap(node.items, offset);
    } else if (node.type !== 'PLAIN' || !/^(|~|null)$/i.test(node.source)) {
      tree = {
        type: 'text',
        text: node.source,
        offset,
        depth: 0,
        weight: 1 + (node.source.length >> 4),
      };
    }
    if (node.anchor) this.anchors.set(node.anchor, tree);
    return tree;
  }

  private buildMap(pairs: { key: ParsedNode; value: ParsedNode | null }[], offset: number): Tree {
    const fields = new Map<string, Field>();
    const merged: Tree[] = [];
    const children = pairs.map((pair) => {
      const key = this.build(pair.key, offset);
      const value = this.build(pair.value, key.offset);
      const name = key.type === 'text' ? key.text.trim() : '';
      if (!name) this.faults.push({ offset: key.offset, message: 'a key must be a word' });
      else if (name === '<<') merged.push(...(value.type === 'list' ? value.items : [value]));
      else if (fields.has(name))
        this.faults.push({ offset: key.offset, message: `duplicate key ${quote(name)}` });
      else fields.set(name, { keyOffset: key.offset, value });
      return value;
    });
    const size = measure(offset, children);
    for (const source of merged) {
      if (source.type !== 'map')
        this.faults.push({ offset: source.offset, message: '<< can merge only maps' });
      else
        for (const [name, field] of source.fields) if (!fields.has(name)) fields.set(name, field);
    }
    return { type: 'map', fields, ...size };
  }
}

/** The cause of a fault, where its line shows that better than the parser's words do. */
function causeAt(text: string, offset: number): string | undefined {
  const line = text.slice(text.lastIndexOf('\n', offset - 1) + 1, offset + 80);
  if (line.startsWith('```')) return 'this line is a Markdown fence, and no part of the YAML';
  return /^ *\t/.test(line) ? 'YAML is indented with spaces, and this line has a tab' : undefined;
}

/** There is no tree when the text is not YAML at all. */
export function parseYaml(given: string): { tree?: Tree; faults: Fault[] } {
  // Text that is pasted from a web page often has no-break spaces.
  const text = given.replaceAll('\u00a0', ' ');
  try {
    // The library's own check for duplicate keys takes quadratic time.
    const composer = new Composer({ schema: 'failsafe', uniqueKeys: false });
    const [document, second] = composer.compose(tokens(text), true, text.length);
    const faults = (document?.errors ?? []).map(({ pos: [offset], message }) => ({
      offset,
      message: causeAt(text, offset) ?? message,
    }));
    if (second?.contents?.range[1] !== second?.contents?.range[0]) {
      faults.push({
        offset: second?.range[0] ?? 0,
        message: 'the file holds more than one YAML document',
      });
    }
    if (faults.length > 0) return { faults };
    const builder = new Builder();
    return { tree: builder.build(document?.contents ?? null, 0), faults: builder.faults };
  } catch (error) {
    if (error instanceof LimitError) return { faults: [error.fault] };
    throw error;
  }
}

/** Where a path leads, or the nearest place above it that exists. */
export function locate(tree: Tree, path: readonly string[], atKey: boolean = false): number {
  let field: Field = { keyOffset: tree.offset, value: tree };
  for (const key of path) {
    const next = field.value.type === 'map' ? field.value.fields.get(key) : undefined;
    if (!next) return field.keyOffset;
    field = next;
  }
  return atKey || field.value.type === 'empty' ? field.keyOffset : field.value.offset;
}
