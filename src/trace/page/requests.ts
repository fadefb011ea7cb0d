// The entries of the list: each call that has no parent, with all the calls below it.
import type { CallInfo } from '../../model/api';
import { childrenById, serverName } from '../../model/call-tree';

export interface Entry {
  root: CallInfo;
  /** The root comes first. */
  calls: CallInfo[];
  errors: number;
}

export interface Search {
  text: string;
  failedOnly: boolean;
  /** A service from the map, or with `to` a link. */
  place?: { name: string; to?: string };
}

export function toEntries(calls: CallInfo[]): Entry[] {
  const children = childrenById(calls);
  return (children.get(null) ?? []).map((root) => {
    const all = [root];
    // The list grows while it is walked.
    for (const { id } of all) for (const child of children.get(id) ?? []) all.push(child);
    return { root, calls: all, errors: all.filter(({ error }) => error !== null).length };
  });
}

const texts = new WeakMap<CallInfo, string>();

function textOf(call: CallInfo): string {
  let text = texts.get(call);
  if (text === undefined) {
    const { from, to, protocol, summary, statement, error, parameters = [] } = call;
    text = [from, to, protocol, statement ?? summary, error, ...parameters].join(' ').toLowerCase();
    texts.set(call, text);
  }
  return text;
}

function isAt(call: CallInfo, { name, to }: NonNullable<Search['place']>): boolean {
  const server = serverName(call);
  return to === undefined
    ? call.from === name || server === name
    : call.from === name && server === to;
}

/** Returns the entries in which each word of the search is in some call. A word such as `>200` asks for that many ms. */
export function matching(entries: Entry[], { text, failedOnly, place }: Search): Entry[] {
  const tests = text
    .toLowerCase()
    .split(/\s+/)
    .filter((word) => word && word !== '>')
    .map((word) => {
      const [, amount, unit] = /^>(\d+(?:\.\d+)?)(ms|s)?$/.exec(word) ?? [];
      if (!amount) return (call: CallInfo): boolean => textOf(call).includes(word);
      return (call: CallInfo): boolean =>
        call.durationMs >= Number(amount) * (unit === 's' ? 1000 : 1);
    });
  if (place) tests.push((call) => isAt(call, place));
  if (failedOnly) tests.push(({ error }) => error !== null);
  return entries.filter(({ calls }) => tests.every((test) => calls.some(test)));
}
