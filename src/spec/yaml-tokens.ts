// A megabyte of YAML can take seconds and hundreds of megabytes to parse. So the limits are checked while it is read.
import { CST, Lexer, Parser, type LineCounter } from 'yaml';

/**
 * The limit on the parser's stack: far more than any valid file needs, and little enough for the
 * library's recursion.
 */
const MAX_OPEN_TOKENS = 256;
/** A collection's size is checked when it has this many items, and then whenever it has doubled. */
const FIRST_CHECKED_SIZE = 1024;

/**
 * The most uses of one anchor: enough for every session of a file, and few enough to stop an alias
 * bomb.
 */
const MAX_ALIASES = 20_000;
export const TOO_FAR = 'aliases expand too far';
export const MAX_DEPTH = 32;
export const TOO_DEEP = `values are nested more than ${MAX_DEPTH} deep`;

/**
 * Returns why the collection at a path is too large, or undefined. `keys` are its keys so far,
 * which are blank in a list.
 */
export type SizeCheck = (path: string[], keys: string[]) => string | undefined;

export class PastLimitError extends Error {
  constructor(
    message: string,
    readonly offset: number,
  ) {
    super(message);
  }
}

type Collection = CST.BlockMap | CST.BlockSequence | CST.FlowCollection;

function keyOf(item: CST.CollectionItem | undefined): string {
  return CST.resolveAsScalar(item?.key, false, () => undefined)?.value.trim() ?? '';
}

function refuseLarge(open: Collection[], check: SizeCheck): void {
  const { items = [], offset = 0 } = open.at(-1) ?? {};
  const path = open.slice(0, -1).map((parent) => keyOf(parent.items.at(-1)));
  const fault = check(path, items.map(keyOf));
  if (fault) throw new PastLimitError(fault, offset);
}

/**
 * Yields the text's tokens, and throws if a limit is passed. Stops at the first token that belongs
 * to no document, since the rest would only give more errors.
 */
export function* readTokens(
  text: string,
  lines: LineCounter,
  check?: SizeCheck,
): Generator<CST.Token> {
  const parser = new Parser(lines.addNewLine);
  const nextChecks = new WeakMap<Collection, number>();
  const aliasUses = new Map<string, number>();
  lines.addNewLine(0);
  for (const lexeme of new Lexer().lex(text)) {
    if (CST.tokenType(lexeme) === 'alias') {
      const uses = (aliasUses.get(lexeme) ?? 0) + 1;
      if (uses > MAX_ALIASES) throw new PastLimitError(TOO_FAR, parser.offset);
      aliasUses.set(lexeme, uses);
    }
    for (const token of parser.next(lexeme)) {
      yield token;
      if (token.type === 'error') return;
    }
    if (parser.stack.length > MAX_OPEN_TOKENS) throw new PastLimitError(TOO_DEEP, parser.offset);
    const top = parser.stack.at(-1);
    if (!check || !CST.isCollection(top)) continue;
    if (top.items.length < (nextChecks.get(top) ?? FIRST_CHECKED_SIZE)) continue;
    nextChecks.set(top, 2 * top.items.length);
    refuseLarge(parser.stack.filter(CST.isCollection), check);
  }
  yield* parser.end();
}
