import { printable } from '../util/text';
import { paint, type Colour } from './terminal';

export interface Cell {
  text: string;
  colour?: Colour;
}

const GAP = '  ';

const INDENT = '    ';

/** Wraps text between words, and indents each line after the first. */
export function wrap(text: string, width: number, indent: string = INDENT): string {
  const lines = [''];
  for (const word of text.split(/(?<=\S) /)) {
    const line = lines.pop() ?? '';
    if (!line) lines.push(word);
    else if (line.length + 1 + word.length <= width) lines.push(`${line} ${word}`);
    else lines.push(line, indent + word);
  }
  return lines.join('\n');
}

/**
 * Formats rows as columns if they fit. On a narrower terminal the last column goes below its row,
 * and on a very narrow one each row becomes a block, so nothing is cut.
 */
export function formatTable(headings: string[], rows: Cell[][], width: number): string {
  const clean = rows.map((row) =>
    row.map((cell) => ({ ...cell, text: printable(cell.text).replace(/\s/g, ' ') })),
  );
  const all: Cell[][] = [headings.map((text) => ({ text })), ...clean];
  const widths = headings.map((_, column) =>
    Math.max(...all.map((row) => row[column]?.text.length ?? 0)),
  );
  const start = widths.slice(0, -1).reduce((sum, size) => sum + size + GAP.length, 0);
  if (start + (headings.at(-1)?.length ?? 0) <= width) {
    const padded = ({ text, colour }: Cell, column: number): string =>
      paint(colour, text) + ' '.repeat((widths[column] ?? 0) - text.length);
    const format = (row: Cell[]): string => {
      const last = row.at(-1)?.text ?? '';
      const line = (cells: Cell[]): string => cells.map(padded).join(GAP).trimEnd();
      if (start + last.length <= width) return line(row);
      return [line(row.slice(0, -1)), ...last.split(', ').map((item) => INDENT + item)].join('\n');
    };
    return all.map(format).join('\n');
  }
  const labelWidth = Math.max(...headings.map((heading) => heading.length));
  const labelled = ({ text, colour }: Cell, column: number): string =>
    (headings[column] ?? '').padEnd(labelWidth) + GAP + paint(colour, text);
  return clean.map((row) => row.map(labelled).join('\n')).join('\n\n');
}

export function terminalWidth(): number {
  return (process.stdout.isTTY && process.stdout.columns) || Infinity;
}
