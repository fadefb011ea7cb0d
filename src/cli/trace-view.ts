// A trace as lines for a terminal.
import type { CallInfo, MessageInfo, TraceSummary } from '../model/api';
import {
  formatFaults,
  formatMs,
  formatRows,
  serverName,
  toRows,
  type Row,
} from '../model/call-tree';
import { formatCount, printable } from '../util/text';
import { formatTable } from './table';
import { paint } from './terminal';

const INDENT = '  ';
const TIME_WIDTH = 9;
/** The times stand in this column, unless the terminal is narrower or a line is longer. */
const USUAL_WIDTH = 100;
const MIN_SUMMARY_WIDTH = 24;

const oneLine = (text: string): string => printable(text.replace(/\s+/g, ' '));

/** Shortens a summary to `width`. A statement loses its list of columns first, since its table and its condition say more. */
function shortened(summary: string, width: number): string {
  if (summary.length <= width) return summary;
  const from = /^select /i.test(summary) ? summary.search(/ from /i) : -1;
  const text =
    from > 'select …'.length ? `${summary.slice(0, 6)} …${summary.slice(from)}` : summary;
  return text.length <= width ? text : `${text.slice(0, width - 1)}…`;
}

function labelOf({ calls: [call] }: Row): string {
  // A service mostly has one port, but an outside host or the host is known by its port too.
  const name = serverName(call);
  const showsPort = call.protocol === 'tcp' || /[.:]|^host$/.test(name);
  return oneLine(`${call.from} > ${showsPort ? call.to : name}`);
}

function messageLines(mark: string, message: MessageInfo | undefined): string[] {
  if (!message) return [];
  const headers = message.headers.map(([name, value]) => oneLine(`${name}: ${value}`));
  const body = message.body?.trimEnd().split(/\r?\n/).map(printable);
  return [...headers, ...(body ? ['', ...body] : [])].map((line) => `${mark} ${line}`.trimEnd());
}

function detailLines({ parameters = [], request, response }: CallInfo): string[] {
  const values = parameters.map((value) => oneLine(JSON.stringify(value))).join(', ');
  return [
    ...(values ? [`with ${values}`] : []),
    ...messageLines('>', request),
    ...messageLines('<', response),
  ];
}

export class TraceView {
  /** `width` is the terminal's, or Infinity. */
  constructor(
    private readonly isFull: boolean,
    private readonly width: () => number,
  ) {}

  private line(row: Row, start: string): string {
    const { calls } = row;
    const [call] = calls;
    const { error, note, statement } = call;
    // An HTTP status is in the summary already.
    const isRepeat =
      error !== null && /^\d{3}\b/.test(error) && call.summary.endsWith(error.slice(0, 3));
    const ends = [
      { text: calls.length > 1 ? `×${calls.length}` : '', colour: 'yellow' as const },
      { text: formatRows(calls), colour: 'dim' as const },
      { text: error === null || isRepeat ? '' : oneLine(error), colour: 'red' as const },
      { text: oneLine(formatFaults(call)), colour: 'yellow' as const },
      { text: note ? `(${note})` : '', colour: 'dim' as const },
    ].filter(({ text }) => text !== '');
    const used = start.length + ends.reduce((sum, { text }) => sum + text.length + 2, 0);
    const room = Math.max(MIN_SUMMARY_WIDTH, this.width() - used - TIME_WIDTH);
    const summary = this.isFull
      ? oneLine(statement ?? row.summary)
      : shortened(oneLine(row.summary), room);
    const column = Math.min(this.width(), USUAL_WIDTH) - used - summary.length;
    const parts = [
      paint(isRepeat ? 'red' : undefined, summary),
      ...ends.map(({ text, colour }) => paint(colour, text)),
    ];
    return start + parts.join('  ') + `  ${formatMs(row.durationMs)}`.padStart(column);
  }

  private lines(rows: Row[], depth: number): string[] {
    const indent = INDENT.repeat(depth);
    // An outside host's long name would push all other summaries far to the right.
    const lengths = rows.map((row) => labelOf(row).length).filter((length) => length <= 24);
    const labelWidth = depth === 0 ? 0 : lengths.reduce((a, b) => Math.max(a, b), 0);
    return rows.flatMap((row) => [
      this.line(row, `${indent}${labelOf(row).padEnd(labelWidth)}  `),
      ...(this.isFull ? detailLines(row.calls[0]) : []).map((line) =>
        paint('dim', `${indent}    ${line}`),
      ),
      ...this.lines(row.children, depth + 1),
    ]);
  }

  format(calls: CallInfo[]): string {
    return `${this.lines(toRows(calls, !this.isFull), 0).join('\n')}\n`;
  }
}

/** Who has called whom, and what was left out. It is safe for a terminal. */
export function formatSummary({ links, notes, isWhole }: TraceSummary, width: number): string {
  const rows = links.map(({ from, to, calls, errors, totalMs, maxMs }) =>
    [from, to, calls, errors, formatMs(totalMs / calls), formatMs(maxMs), formatMs(totalMs)].map(
      (value) => ({ text: String(value) }),
    ),
  );
  const headings = ['FROM', 'TO', 'CALLS', 'ERRORS', 'MEAN', 'LONGEST', 'TOTAL'];
  const total = links.reduce((sum, { calls }) => sum + calls, 0);
  return [
    ...(rows.length > 0 ? ['', formatTable(headings, rows, width)] : []),
    `Traced ${formatCount(total, 'call')}${isWhole ? ', and dropped nothing' : ''}.`,
    ...notes,
  ].join('\n');
}
