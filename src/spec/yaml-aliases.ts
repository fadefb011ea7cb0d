// The yaml library searches the whole document for each alias, which takes quadratic time.
// So aliases are resolved here in one pass, and the library converts a tree that has none.
import {
  isAlias,
  isCollection,
  isNode,
  isPair,
  isSeq,
  Scalar,
  type Alias,
  type Document,
  type Node,
} from 'yaml';
import { InvalidError } from '../model/errors';
import { TOO_FAR } from './yaml-tokens';

const MAX_EXPANDED_NODES = 1_000_000;

const anchoredNodes = new WeakMap<Alias, Node>();

/** Returns the node that an alias names, once `toExpandedValue` has read the alias's document. */
export function anchoredNode(alias: Alias): Node | undefined {
  return anchoredNodes.get(alias);
}

interface AliasUse {
  alias: Alias;
  replacement: Node;
  /** Puts a node in the alias's place in the document. */
  put: (node: Node) => void;
}

interface Expansion {
  uses: AliasUse[];
  /** For each node that contains an alias of itself, the empty value that such aliases become. */
  cycles: Map<Node, object>;
  /** How many nodes the conversion will visit. */
  size: number;
}

/** An alias with no anchor is left out, so that the library reports it. */
function planExpansion(document: Document): Expansion {
  const anchors = new Map<string, Node>();
  const sizes = new Map<Node, number>();
  const uses: AliasUse[] = [];
  const cycles = new Map<Node, object>();
  const placeholderFor = (node: Node): Node => {
    if (!cycles.has(node)) cycles.set(node, isSeq(node) ? [] : {});
    return new Scalar(cycles.get(node));
  };
  const measure = (node: unknown, put: AliasUse['put']): number => {
    if (isPair(node)) {
      const keySize = measure(node.key, (key) => (node.key = key));
      return keySize + measure(node.value, (value) => (node.value = value));
    }
    if (!isNode(node)) return 0;
    if (isAlias(node)) {
      const anchored = anchors.get(node.source);
      if (!anchored) return 1;
      anchoredNodes.set(node, anchored);
      // A node has no size yet while the walk is inside it.
      const size = sizes.get(anchored);
      uses.push({ alias: node, replacement: size ? anchored : placeholderFor(anchored), put });
      return size ?? 1;
    }
    if (node.anchor) anchors.set(node.anchor, node);
    let size = 1;
    const items: unknown[] = isCollection(node) ? node.items : [];
    for (const [index, item] of items.entries()) {
      size += measure(item, (other) => (items[index] = other));
    }
    if (node.anchor) sizes.set(node, size);
    return size;
  };
  let size = measure(document.contents, () => undefined);
  for (const node of cycles.keys()) size += sizes.get(node) ?? 0;
  return { uses, cycles, size };
}

/** Returns the document's value. Throws, before any conversion, if its aliases expand too far. */
export function toExpandedValue(document: Document): unknown {
  const { uses, cycles, size } = planExpansion(document);
  if (size > MAX_EXPANDED_NODES) throw new InvalidError(TOO_FAR);
  for (const { put, replacement } of uses) put(replacement);
  try {
    const value: unknown = document.toJS();
    for (const [node, placeholder] of cycles) {
      Object.defineProperties(placeholder, Object.getOwnPropertyDescriptors(node.toJS(document)));
    }
    return value;
  } finally {
    // The positions of faults are read from the document as it was written.
    for (const { put, alias } of uses) put(alias);
  }
}
