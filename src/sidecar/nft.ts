import { familyOf, isHostName } from '../model/addresses';
import { groupBy } from '../model/collections';
import type { Link, SessionRecord } from '../model/session';

// Every value in these rules is a number, a checked address or a session's hex id.

function setOf(values: (string | number)[]): string {
  return `{ ${values.join(', ')} }`;
}

function chain(name: string, hook: string, rules: string[]): string {
  return `chain ${name} { ${[hook, ...rules]
    .filter(Boolean)
    .map((rule) => `${rule};`)
    .join(' ')} };`;
}

/** Rules that drop whoever is not on the list, at the ports that the relays bind. */
function allowRules({ spec }: SessionRecord, links: Link[]): string[] {
  const { allow } = spec;
  if (!allow) return [];
  return [...groupBy(links, ({ protocol }) => protocol)].flatMap(([protocol, same]) => {
    const arrives = `iifname != "lo" ct direction original ${protocol} dport ${setOf(same.map(({ inner }) => inner))}`;
    const accepted = allow.map(
      (cidr) => `${arrives} ${familyOf(cidr) === 6 ? 'ip6' : 'ip'} saddr ${cidr} accept`,
    );
    return [...accepted, `${arrives} drop`];
  });
}

export function allowDirectives(record: SessionRecord, links: Link[]): string[][] {
  if (!record.spec.allow) return [];
  const guard = chain(
    'guard',
    'type filter hook prerouting priority -150',
    allowRules(record, links),
  );
  return [['rules', `table inet portside_allow { ${guard} }`]];
}

function portMap(links: Link[], from: 'listen' | 'inner', to: 'inner' | 'to'): string {
  return `dport map ${setOf(links.map((link) => `${link[from]} : ${link[to]}`))}`;
}

/** What the target merely routes, as a VPN does. A network that it joins later is diverted whole. */
const PASSING_THROUGH = [
  'iif { %interfaces% } ip daddr != { %ipv4% } return',
  'iif { %interfaces% } ip6 daddr != { %ipv6% } return',
];

/**
 * Diverts new connections to the relay, inside the target's namespace. UDP gets a conntrack zone of
 * its own, so that flows under way switch at once, both when the table comes and when it goes.
 */
export function redirectDirective(record: SessionRecord, links: Link[]): string[] {
  const table = `portside_${record.id}`;
  const zone = `ct zone set ${(parseInt(record.id, 16) % 60000) + 1}`;
  const groups = [
    ...groupBy(links, ({ protocol, family }) => `${protocol}${family ?? ''}`).values(),
  ];
  const only = ({ family }: Link): string => (family ? `meta nfproto ipv${family} ` : '');
  const udp = groups.filter(([first]) => first.protocol === 'udp');
  const ports = (same: Link[], key: 'listen' | 'inner'): string =>
    setOf(same.map((link) => link[key]));
  const divert = groups.map((same) => {
    const [first] = same;
    const isNew = first.protocol === 'tcp' ? 'tcp flags & (syn | ack) == syn' : 'meta l4proto udp';
    return `${only(first)}${isNew} redirect to : ${first.protocol} ${portMap(same, 'listen', 'inner')}`;
  });
  const hide = groups.map(
    (same) => `${same[0].protocol} dport ${ports(same, 'inner')} ct status & dnat == 0 drop`,
  );
  const chains = [
    chain(
      'zone_in',
      'type filter hook prerouting priority -300',
      udp.map(
        (same) => `iifname != "lo" ${only(same[0])}udp dport ${ports(same, 'listen')} ${zone}`,
      ),
    ),
    chain(
      'zone_out',
      'type filter hook output priority -300',
      udp.map((same) => `udp sport ${ports(same, 'inner')} ${zone}`),
    ),
    chain('divert', 'type nat hook prerouting priority -110', [...PASSING_THROUGH, ...divert]),
    chain('guard', 'type filter hook input priority 0', [...hide, ...allowRules(record, links)]),
  ];
  return ['own', table, `table inet ${table} { flags owner; ${chains.join(' ')} }`];
}

const CHANGING = ['new_zone', 'translate', 'current'];
const FORGET = CHANGING.map((name) => `flush chain ip portside ${name}`).join('\n');

/** Nothing is forwarded but what was translated, and only to or from the current address. */
const RELAY_TABLE = `table ip portside { ${[
  chain('new_zone', 'type filter hook prerouting priority -300', []),
  chain('translate', 'type nat hook prerouting priority -110', []),
  chain('current', '', []),
  chain('passing', 'type filter hook forward priority 0; policy drop', [
    'ct status dnat jump current',
    'ct status dnat meta l4proto tcp reject with tcp reset',
  ]),
  chain('leaving', 'type nat hook postrouting priority 100', [
    'ct status dnat oifname != "lo" masquerade',
  ]),
].join(' ')} }`;

function relayRules(links: Link[], address: string, zone: string): string {
  const translate = [...groupBy(links, ({ protocol }) => protocol)].map(
    ([protocol, same]) =>
      `translate ip daddr { %ipv4% } meta l4proto ${protocol} dnat to ${address} : ${protocol} ${portMap(same, 'inner', 'to')}`,
  );
  const hasUdp = links.some(({ protocol }) => protocol === 'udp');
  const rules = [
    ...(hasUdp ? [`new_zone iifname != "lo" meta l4proto udp ct zone set ${zone}`] : []),
    ...translate,
    `current ct reply ip saddr ${address} accept`,
  ];
  return [FORGET, ...rules.map((rule) => `add rule ip portside ${rule}`)].join('\n');
}

/** The kernel relay: DNAT inside the sidecar's own namespace. */
export function kernelDirectives(links: Link[]): string[][] {
  const via = links[0]?.via;
  if (!via) return [];
  if (!isHostName(via)) return [['rules', `${RELAY_TABLE}\n${relayRules(links, via, '1')}`]];

  return [
    ['rules', RELAY_TABLE],
    ['follow', via, relayRules(links, '%address%', '%zone%'), FORGET],
  ];
}
