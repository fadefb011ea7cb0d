import { printable } from '../model/text';
import { paint, type Colour } from './terminal';

export interface Cell {
  text: string;
  colour?: Colour;
}

const GAP = '  ';

/** Columns where they fit. On a narrower terminal each row becomes a block, so nothing is cut. */
export function formatTable(headings: string[], rows: Cell[][], width: number): string {
  const clean = rows.map((row) =>
    row.map((cell) => ({ ...cell, text: printable(cell.text).replace(/\s/g, ' ') })),
  );
  const all: Cell[][] = [headings.map((text) => ({ text })), ...clean];
  const widths = headings.map((_, column) =>
    Math.max(...all.map((row) => row[column]?.text.length ?? 0)),
  );
  if (widths.reduce((sum, size) => sum + size + GAP.length, -GAP.length) <= width) {
    const padded = ({ text, colour }: Cell, column: number): string =>
      paint(colour, text) + ' '.repeat((widths[column] ?? 0) - text.length);
    return all.map((row) => row.map(padded).join(GAP).trimEnd()).join('\n');
  }
  const labelWidth = Math.max(...headings.map((heading) => heading.length));
  const labelled = ({ text, colour }: Cell, column: number): string =>
    (headings[column] ?? '').padEnd(labelWidth) + GAP + paint(colour, text);
  return clean.map((row) => row.map(labelled).join('\n')).join('\n\n');
}

export function terminalWidth(): number {
  return (process.stdout.isTTY && process.stdout.columns) || Infinity;
}
