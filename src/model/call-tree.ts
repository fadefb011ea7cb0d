// Arranges calls below their requests, and folds repeats. The terminal and the page share this, so it uses nothing of Node's.
import type { CallInfo } from './api';

/** A call, or several that differ only in their values. */
export interface Row {
  calls: [CallInfo, ...CallInfo[]];
  /** The summary, with `?` for the values in which the calls differ. */
  summary: string;
  durationMs: number;
  children: Row[];
}

const SQL_VALUE = /'(?:[^'\\]|\\[^]|'')*'?|(?<![\w$.])\d[\d.]*/g;
const SQL_LIST = /\(\?(?:, ?\?)*\)/g;
/** A word with a digit in it, such as a number, a UUID or a hash. */
const WORD = /[\da-z-]+/gi;

/** Returns a summary with `?` in place of each value. */
export function shapeOf({ protocol, summary }: CallInfo): string {
  if (protocol === 'postgres' || protocol === 'mysql') {
    return summary.replace(SQL_VALUE, '?').replace(SQL_LIST, '(?)');
  }
  // The status of HTTP is no value.
  const end = protocol === 'http' ? summary.lastIndexOf(' ') : summary.length;
  const isValue = (word: string): boolean => /\d/.test(word) && !/^v\d+$/.test(word);
  return (
    summary.slice(0, end).replace(WORD, (word) => (isValue(word) ? '?' : word)) + summary.slice(end)
  );
}

export function byStart(a: CallInfo, b: CallInfo): number {
  // Ids are given as calls begin.
  return a.id - b.id;
}

export function childrenById(calls: readonly CallInfo[]): Map<number | null, CallInfo[]> {
  const ids = new Set(calls.map(({ id }) => id));
  const children = new Map<number | null, CallInfo[]>();
  for (const call of calls.toSorted(byStart)) {
    const parent = call.parent !== null && ids.has(call.parent) ? call.parent : null;
    const siblings = children.get(parent);
    if (siblings) siblings.push(call);
    else children.set(parent, [call]);
  }
  return children;
}

/**
 * Returns the calls as a tree. Repeats below one request become one row, and so do repeats that belong to no
 * request, but a request at the top keeps its own row.
 */
export function toRows(calls: readonly CallInfo[], folds: boolean = true): Row[] {
  const children = childrenById(calls);
  const rowsOf = (siblings: CallInfo[], isTop: boolean): Row[] => {
    const groups = new Map<string | number, Row['calls']>();
    for (const call of siblings) {
      const { id, from, to, protocol, error, note, faults } = call;
      const isRequest = protocol === 'http' || protocol === 'grpc' || children.has(id);
      const isAlone = !folds || siblings.length === 1 || (isTop && isRequest);
      const key = isAlone ? id : [from, to, shapeOf(call), error, note, faults].join('\n');
      const group = groups.get(key);
      if (group) group.push(call);
      else groups.set(key, [call]);
    }
    return [...groups.values()].map((group) => {
      const [first] = group;
      const areSame = group.every(({ summary }) => summary === first.summary);
      const below = group.flatMap(({ id }) => children.get(id) ?? []);
      return {
        calls: group,
        summary: areSame ? first.summary : shapeOf(first),
        durationMs: group.reduce((sum, { durationMs }) => sum + durationMs, 0),
        children: rowsOf(below, false),
      };
    });
  };
  return rowsOf(children.get(null) ?? [], true);
}

/** Whether an HTTP request failed. Its status is null if it got no answer. */
export function isFailure(status: number | null, grpcStatus?: number): boolean {
  return status === null || status >= 400 || Boolean(grpcStatus);
}

/** Names the faults that have hit a call. Empty if none has. */
export function formatFaults({ faults }: CallInfo): string {
  return faults ? `hit by ${faults.join(', ')}` : '';
}

export function formatMs(ms: number): string {
  return `${ms < 0.95 ? ms.toFixed(ms < 0.095 ? 2 : 1) : Math.round(ms)} ms`;
}

/** The rows that the calls have returned or changed, in words. Empty if none of them counts rows. */
export function formatRows(calls: readonly CallInfo[]): string {
  if (calls.every(({ rows }) => rows === undefined)) return '';
  const total = calls.reduce((sum, { rows = 0 }) => sum + rows, 0);
  return `${total} ${total === 1 ? 'row' : 'rows'}`;
}

/** The name of a call's server, without its port. */
export function serverName({ to }: Pick<CallInfo, 'to'>): string {
  const colon = to.lastIndexOf(':');
  return colon < 0 ? to : to.slice(0, colon);
}
