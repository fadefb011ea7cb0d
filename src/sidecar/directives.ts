import { shellWord } from '../model/text';

/** How many values follow each of the supervisor's directives. */
const ARITY: Record<string, number> = { rules: 1, follow: 3, relay: 3, call: 5, own: 2 };

function describe([verb, first = '', second = '', third = '']: string[]): string[] {
  if (verb === 'follow') return [`nft: DNAT to the address of ${first}`];
  if (verb === 'own') return [`nft: the owned table ${first} diverts the ports`];
  if (verb === 'rules')
    return /dnat to \S+|saddr/.test(first)
      ? [`nft: ${/dnat to \S+/.exec(first)?.[0] ?? 'allow-list'}`]
      : [];
  const command = `socat ${first} ${shellWord(second)} ${shellWord(third)}`;
  return [third.includes(':@:') ? `${command} (@ is the address that listens)` : command];
}

/** What a sidecar runs, a line each, from its arguments. */
export function describeDirectives(args: readonly string[]): string[] {
  const lines: string[] = [];
  for (let at = 0; at < args.length;) {
    const end = at + 1 + (ARITY[args[at] ?? ''] ?? args.length);
    lines.push(...describe(args.slice(at, end)));
    at = end;
  }
  return lines;
}
