import type { LogEntry } from '../model/api';
import type { TrafficEvent } from '../operator';
import { formatCount, printable } from '../util/text';

const HEX_ROW = 16;
/** How many bytes of each turn are shown. */
const SHOWN = { text: 2048, hex: 256 };
/** With --full, a long turn is shown in parts of about this size. */
const MAX_TURN_BYTES = 65_536;
const MAX_QUEUED = 256;
const MAX_QUEUED_BYTES = 1 << 20;
/** How long output is held back, so that pieces which come close together are shown as one. */
const GATHER_MS = 200;

/** Consecutive data from one side of a connection. */
interface Turn extends TrafficEvent {
  kept: Buffer[];
  size: number;
  lastAt: number;
}

function hexRows(bytes: Buffer): string[] {
  return Array.from({ length: Math.ceil(bytes.length / HEX_ROW) }, (_, row) => {
    const piece = bytes.subarray(row * HEX_ROW, (row + 1) * HEX_ROW);
    const hex = piece.toString('hex').replace(/..(?!$)/g, '$& ');
    return `${hex.padEnd(3 * HEX_ROW)} ${piece.toString('latin1').replace(/[^ -~]/g, '.')}`;
  });
}

/** Returns the data as lines of text, and from the first line that is not text, as a hex dump. */
function dataRows(bytes: Buffer, size: number, maxHexBytes: number): string[] {
  const rows: string[] = [];
  let at = 0;
  while (at < bytes.length) {
    const end = bytes.indexOf('\n', at) + 1 || bytes.length;
    const line = bytes.toString('utf8', at, end).replace(/\r?\n$/, '');
    // Shortening the data may have cut a character in two.
    const whole = end === bytes.length && size > end ? line.replace(/\uFFFD$|\r$/, '') : line;
    if (/[^\P{Cc}\t]|\uFFFD/u.test(whole)) break;
    rows.push(printable(whole));
    at = end;
  }
  const binary = bytes.subarray(at, at + maxHexBytes);
  const rest = size - at - binary.length;
  return [
    ...rows,
    ...hexRows(binary),
    ...(rest > 0 ? [`... and ${formatCount(rest, 'byte')} more`] : []),
  ];
}

function stamp(time: number | string): string {
  return new Date(time).toISOString();
}

function directionKey({ connection, from }: TrafficEvent): string {
  return `${connection} ${from}`;
}

/** Prints traffic for people, in bounded memory. No control character gets through. */
export class TrafficView {
  private queue: (Turn | string)[] = [];
  /** The latest turn of each connection in the queue. */
  private readonly open = new Map<string, Turn>();
  /**
   * The turns that the last flush shortened. Further data of these turns is counted, and not shown.
   */
  private shortened = new Set<string>();
  private timer?: NodeJS.Timeout;
  private queuedBytes = 0;
  /** The last write, which lasts for as long as the reader is behind. */
  private writing: Promise<void> | void = undefined;

  constructor(
    private readonly write: (text: string) => Promise<void> | void,
    private readonly isFull: boolean = false,
  ) {}

  async show(events: TrafficEvent[]): Promise<void> {
    for (const piece of events) this.add(piece);
    await this.flushInTime();
  }

  async showEntry(entry: LogEntry): Promise<void> {
    if ('message' in entry) {
      this.queue.push(`${stamp(entry.time)} ${entry.sidecar}: ${entry.message}\n`);
      return this.flushInTime();
    }
    const ends = ['client', `port ${entry.port}`];
    const [from = '', to = ''] = entry.from === 'client' ? ends : ends.reverse();
    const { connection, hex, time } = entry;
    return this.show([
      { time: Date.parse(time), connection, from, to, data: Buffer.from(hex, 'hex') },
    ]);
  }

  async flush(): Promise<void> {
    clearTimeout(this.timer);
    const text = this.queue.map((turn) => (typeof turn === 'string' ? turn : this.format(turn)));
    const long = [...this.open.values()].filter(
      ({ size, isWhole }) => size > SHOWN.text && !isWhole && !this.isFull,
    );
    this.queue = [];
    this.timer = undefined;
    this.shortened = new Set(long.map(directionKey));
    this.open.clear();
    this.queuedBytes = 0;
    if (text.length > 0) this.writing = this.write(text.join(''));
    await this.writing;
  }

  private async flushInTime(): Promise<void> {
    // The timer cannot wait for a slow reader, so the next caller does.
    await this.writing;
    if (this.queue.length >= MAX_QUEUED || this.queuedBytes >= MAX_QUEUED_BYTES) {
      await this.flush();
    } else if (this.queue.length > 0) {
      this.timer ??= setTimeout(() => void this.flush(), GATHER_MS);
    }
  }

  private add(piece: TrafficEvent): void {
    const { data, time, connection, from, isWhole } = piece;
    let turn = this.open.get(connection);
    const goesOn =
      data &&
      !isWhole &&
      turn?.from === from &&
      !turn.event &&
      time - turn.lastAt < 5 * GATHER_MS &&
      !(this.isFull && turn.size >= MAX_TURN_BYTES);
    if (!turn || !goesOn) {
      turn = { ...piece, data: undefined, kept: [], size: 0, lastAt: time };
      this.queue.push(turn);
      this.open.set(connection, turn);
    }
    if (!data) return;
    const room = this.isFull ? data.length : SHOWN.text - turn.size;
    if (room > 0) turn.kept.push(Buffer.from(data.subarray(0, room)));
    this.queuedBytes += Math.max(0, Math.min(room, data.length));
    turn.size += data.length;
    turn.lastAt = time;
  }

  private format(turn: Turn): string {
    const { time, connection, from, to, event, kept, size } = turn;
    const heading = printable(`${stamp(time)} #${connection} ${from} > ${to}`);
    const isRest = this.shortened.delete(directionKey(turn));
    this.shortened.delete(directionKey({ ...turn, from: to }));
    if (event) return `${heading}: ${event}\n`;
    if (isRest) return `${heading}: ${formatCount(size, 'byte')} more\n`;
    const rows = dataRows(Buffer.concat(kept), size, this.isFull ? size : SHOWN.hex);
    return `${[`${heading}: ${formatCount(size, 'byte')}`, ...rows.map((row) => `    ${row}`)].join('\n')}\n`;
  }
}
