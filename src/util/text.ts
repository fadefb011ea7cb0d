import { distance } from 'fastest-levenshtein';

/** The characters that drive a terminal, reorder text or break a line where no line feed is. */
const UNPRINTABLE = /(?![\n\t])[\p{Cc}\p{Bidi_Control}\p{Zl}\p{Zp}]/gu;

function hexOf(character: string, digits: number): string {
  return character.charCodeAt(0).toString(16).padStart(digits, '0');
}

/** Makes control and direction characters visible, so that foreign text cannot drive a terminal. */
export function printable(text: string): string {
  return text.replace(UNPRINTABLE, (character) =>
    character <= '\xff' ? `\\x${hexOf(character, 2)}` : `\\u${hexOf(character, 4)}`,
  );
}

/**
 * Escapes unprintable characters in JSON text without changing its value. JSON.stringify escapes
 * only the first 32 control characters.
 */
export function printableJson(json: string): string {
  return json.replace(UNPRINTABLE, (character) => `\\u${hexOf(character, 4)}`);
}

/** A user's value inside a message: quoted, on one line, and short. */
export function quote(value: string): string {
  return JSON.stringify(value.length > 80 ? `${value.slice(0, 77)}...` : value);
}

export function shellWord(word: string): string {
  return /^[\w@%+=:,./-]+$/.test(word) ? word : `'${word.replaceAll("'", `'\\''`)}'`;
}

export function formatCount(amount: number, noun: string): string {
  return `${amount} ${noun}${amount === 1 ? '' : 's'}`;
}

/** Joins the first `max` items with commas, and says how many more there are. */
export function formatList(items: readonly string[], max: number = 5): string {
  const rest = items.length - max;
  return items.slice(0, max).join(', ') + (rest > 0 ? ` and ${rest} more` : '');
}

/**
 * Returns the edit distance of two words. Two swapped adjacent letters count as one edit, since
 * that is one typo.
 */
function editsBetween(typed: string, word: string): number {
  const at = typed.split('').findIndex((letter, index) => letter !== word[index]);
  const swapped =
    typed.slice(0, at) + typed.charAt(at + 1) + typed.charAt(at) + typed.slice(at + 2);
  return at >= 0 && swapped === word ? 1 : distance(typed, word);
}

/** "Did you mean ...?" when one of the candidates is a likely match. */
export function suggestion(word: string, candidates: readonly string[]): string | undefined {
  const typed = word.slice(0, 80).toLowerCase();
  const [best] = candidates
    .filter((candidate) => candidate !== word)
    .map((candidate) => ({ candidate, edits: editsBetween(typed, candidate.toLowerCase()) }))
    .filter(({ edits }) => edits <= (typed.length > 3 ? 2 : 1))
    .sort((left, right) => left.edits - right.edits);
  return best && `Did you mean ${quote(best.candidate)}?`;
}

/** Adds up the lines that are two numbers, column by column. */
export function sumPairs(lines: string[]): [number, number] {
  const rows = lines.filter((line) => /^\d+ \d+$/.test(line)).map((line) => line.split(' '));
  const sum = (column: number): number => rows.reduce((all, row) => all + Number(row[column]), 0);
  return [sum(0), sum(1)];
}
