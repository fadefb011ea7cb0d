import { familyOf } from '../model/addresses';
import type { Route } from '../model/session';
import type { Spec } from '../model/spec';
import { groupBy } from '../util/collections';

// Every value in Portside's rules is a number, a checked address or a session's hex id.

export function setOf(values: (string | number)[]): string {
  return `{ ${values.join(', ')} }`;
}

export function chain(name: string, hook: string, rules: string[]): string {
  const statements = [hook, ...rules].filter(Boolean).map((rule) => `${rule};`);
  return `chain ${name} { ${statements.join(' ')} };`;
}

// A container's own nft may be older than the sidecar's. An older nft crashes on listing a map with no name, or a
// set or map declared with `type`, that nft 1.1.2 or later has written. So these two declare theirs with `typeof`.

export function portSet(name: string, ports: number[]): string {
  return `set ${name} { typeof th dport; elements = ${setOf(ports)}; };`;
}

export function portMap(name: string, pairs: [from: number, to: number][]): string {
  const elements = setOf(pairs.map(([from, to]) => `${from} : ${to}`));
  return `map ${name} { typeof th dport : th dport; elements = ${elements}; };`;
}

/** Rules that drop whoever is not on the list, at the ports that the relays bind. `callers` matches the packets to judge. */
export function allowRules({ allow }: Spec, routes: Route[], callers: string): string[] {
  if (!allow) return [];
  return [...groupBy(routes, ({ protocol }) => protocol)].flatMap(([protocol, same]) => {
    const arrives = `${callers} ct direction original ${protocol} dport ${setOf(same.map(({ inner }) => inner))}`;
    const accepted = allow.map(
      (cidr) => `${arrives} ${familyOf(cidr) === 6 ? 'ip6' : 'ip'} saddr ${cidr} accept`,
    );
    return [...accepted, `${arrives} drop`];
  });
}
