import { wayOf, type HarEntry } from './har-file';

const startOf = ({ startedDateTime = '' }: HarEntry): number => Date.parse(startedDateTime) || 0;
const idOf = ({ _id }: HarEntry): number => (typeof _id === 'number' ? _id : 0);

/** A file's times are in whole ms, and within one the ids give the order. */
export function inOrderOfStart(entries: HarEntry[]): HarEntry[] {
  return entries.toSorted((a, b) => startOf(a) - startOf(b) || idOf(a) - idOf(b));
}

/** The requests that a replay will repeat, by sending them or by causing them. They must be added in order of their start. */
export class Repeats {
  private readonly recorded: Set<unknown>;
  private readonly repeated = new Set<unknown>();
  /** When each service has answered the last of its repeated requests. */
  private readonly busyUntil = new Map<string, number>();

  constructor(entries: HarEntry[]) {
    this.recorded = new Set(entries.map(idOf).filter(Boolean));
  }

  add(entry: HarEntry): void {
    this.repeated.add(entry._id);
    const server = wayOf(entry)?.server;
    if (server === undefined) return;
    const end = startOf(entry) + (entry.time ?? 0) + 1;
    this.busyUntil.set(server, Math.max(end, this.busyUntil.get(server) ?? 0));
  }

  /**
   * Whether one of them will make this request again. A trace names no parent if the caller had several requests
   * open, and `capture` never does. Any repeated request that was open then counts, so that no write is made twice.
   */
  willCause(entry: HarEntry): boolean {
    if (this.recorded.has(entry._parent)) return this.repeated.has(entry._parent);
    const caller = wayOf(entry)?.caller;
    return caller !== undefined && startOf(entry) < (this.busyUntil.get(caller) ?? 0);
  }
}
