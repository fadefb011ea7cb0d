import { familyOf, isLoopback } from './addresses';
import { groupBy } from './collections';
import type { Route } from './session';
import type { Spec } from './spec';

// Every value in Portside's rules is a number, a checked address or a session's hex id.

export function setOf(values: (string | number)[]): string {
  return `{ ${values.join(', ')} }`;
}

export function chain(name: string, hook: string, rules: string[]): string {
  const statements = [hook, ...rules].filter(Boolean).map((rule) => `${rule};`);
  return `chain ${name} { ${statements.join(' ')} };`;
}

export function portMap(routes: Route[], from: 'listen' | 'inner', to: 'inner' | 'to'): string {
  return `dport map ${setOf(routes.map((route) => `${route[from]} : ${route[to]}`))}`;
}

/** Rules that drop whoever is not on the list, at the ports that the relays bind. */
export function allowRules({ allow }: Spec, routes: Route[]): string[] {
  if (!allow) return [];
  return [...groupBy(routes, ({ protocol }) => protocol)].flatMap(([protocol, same]) => {
    const arrives = `iifname != "lo" ct direction original ${protocol} dport ${setOf(same.map(({ inner }) => inner))}`;
    const accepted = allow.map(
      (cidr) => `${arrives} ${familyOf(cidr) === 6 ? 'ip6' : 'ip'} saddr ${cidr} accept`,
    );
    return [...accepted, `${arrives} drop`];
  });
}

/** Docker's proxy connects in its own name, so behind it an allow-list would only pretend. */
export function whyBlind(addresses: string[], hidesAll: boolean = false): string | undefined {
  const hidden = addresses.find((each) => hidesAll || isLoopback(each) || familyOf(each) === 6);
  const remedy = hidesAll
    ? 'This engine hides it on every host port. Use a client certificate instead.'
    : 'Listen on an IPv4 address other than loopback, as in 0.0.0.0:8080:80.';
  return (
    hidden &&
    `Docker hides the address of clients that connect to ${hidden}, so they cannot be limited. ${remedy}`
  );
}
