import { printable } from '../model/text';
import type { SessionLine } from '../sessions/logs';
import { parseCaptured, type Captured } from '../sidecar/log-lines';

export type LogFormat = 'text' | 'json' | 'raw' | 'raw-replies';

const ROW = 16;

function hexRows(bytes: Buffer): string[] {
  return Array.from({ length: Math.ceil(bytes.length / ROW) }, (_, row) => {
    const piece = bytes.subarray(row * ROW, (row + 1) * ROW);
    const hex = piece.toString('hex').replace(/..(?!$)/g, '$& ');
    return `    ${hex.padEnd(3 * ROW)} ${piece.toString('latin1').replace(/[^ -~]/g, '.')}`;
  });
}

/** Text is shown as text; anything else, and all that is captured, as hex beside text. */
function dataRows({ bytes }: Captured, asHex: boolean): string[] {
  const text = bytes.toString().replace(/\r?\n$/, '');
  if (asHex || /[^\P{Cc}\t\r\n]|\uFFFD/u.test(text)) return hexRows(bytes);
  return text.split(/\r?\n/).map((line) => `    ${printable(line)}`);
}

/** What to write for one line of a session's log; nothing where the format leaves it out. */
export function formatLine(
  { time, role, text }: SessionLine,
  format: LogFormat,
  asHex: boolean,
): string | Buffer | undefined {
  const data = parseCaptured(text);
  if (format === 'raw' || format === 'raw-replies')
    return data?.fromClient === (format === 'raw') ? data.bytes : undefined;
  const message = text.replace(/^portside: |^[\d/]+ [\d:]+ (?=socat)/, '');
  if (format === 'json') {
    const payload = data && {
      port: data.port,
      connection: data.connection,
      from: data.fromClient ? 'client' : 'destination',
      hex: data.bytes.toString('hex'),
    };
    return `${JSON.stringify({ time, sidecar: role, ...(payload ?? { message: printable(message) }) })}\n`;
  }
  const stamp = new Date(time).toISOString();
  if (!data) return `${stamp} ${role}: ${printable(message)}\n`;
  const heading = `${stamp} port ${data.port} #${data.connection} ${data.fromClient ? '> from' : '< to'} the client, ${data.bytes.length} bytes`;
  return `${[heading, ...dataRows(data, asHex)].join('\n')}\n`;
}
