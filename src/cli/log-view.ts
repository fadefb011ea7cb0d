import type { LogEntry } from '../api';
import { printable } from '../model/text';

const ROW = 16;

function hexRows(bytes: Buffer): string[] {
  return Array.from({ length: Math.ceil(bytes.length / ROW) }, (_, row) => {
    const piece = bytes.subarray(row * ROW, (row + 1) * ROW);
    const hex = piece.toString('hex').replace(/..(?!$)/g, '$& ');
    return `    ${hex.padEnd(3 * ROW)} ${piece.toString('latin1').replace(/[^ -~]/g, '.')}`;
  });
}

/** Text is shown as text; anything else, and all that is captured, as hex beside text. */
function dataRows(bytes: Buffer, asHex: boolean): string[] {
  const text = bytes.toString().replace(/\r?\n$/, '');
  if (asHex || /[^\P{Cc}\t\r\n]|\uFFFD/u.test(text)) return hexRows(bytes);
  return text.split(/\r?\n/).map((line) => `    ${printable(line)}`);
}

export function formatEntry(entry: LogEntry, asHex: boolean): string {
  const stamp = new Date(entry.time).toISOString();
  if ('message' in entry) return `${stamp} ${entry.sidecar}: ${entry.message}\n`;
  const bytes = Buffer.from(entry.hex, 'hex');
  const heading = `${stamp} port ${entry.port} #${entry.connection} ${entry.from === 'client' ? '> from' : '< to'} the client, ${bytes.length} bytes`;
  return `${[heading, ...dataRows(bytes, asHex)].join('\n')}\n`;
}
