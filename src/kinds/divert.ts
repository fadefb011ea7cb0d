import { hasFilter } from '../model/filter';
import type { Route, Session } from '../model/session';
import { groupBy } from '../util/collections';
import { allowRules, chain, portMap, setOf } from './nft';

/**
 * Packets that the target only routes, as a VPN container does, are not diverted. On a network that
 * it joins later, all packets are.
 */
const PASSING_THROUGH = [
  'iif { %interfaces% } ip daddr != { %ipv4% } return',
  'iif { %interfaces% } ip6 daddr != { %ipv6% } return',
];

const NEW_TCP = 'tcp flags & (syn | ack) == syn';

/** How the requests begin that nginx and others repeat by themselves if a kept connection is reset. */
const REPEATABLE = ['GET ', 'HEAD', 'PUT ', 'DELE', 'OPTI'];
const PATIENCE_SECONDS = 5;

/**
 * Resets a connection when its client next sends, so an answer that is under way still arrives. For the
 * first seconds only a request that its client will repeat is reset, which moves most busy connections
 * with no error. A TCP header is 20 bytes long, or 32 with timestamps.
 */
function cutRules(connections: string[]): string {
  const starts = setOf(REPEATABLE.map((text) => `0x${Buffer.from(text).toString('hex')}`));
  const reset = 'reject with tcp reset';
  const patience = `set patient { type inet_proto; flags timeout; elements = { tcp timeout ${PATIENCE_SECONDS}s }; };`;
  const rules = connections.flatMap((connection) => [
    ...[5, 8].map(
      (words) => `${connection} tcp doff ${words} @th,${words * 32},32 ${starts} ${reset}`,
    ),
    `${connection} tcp flags & psh == psh meta l4proto != @patient ${reset}`,
  ]);
  return `${patience} ${chain('cut', 'type filter hook input priority 0', rules)}`;
}

function divertChain(rules: string[]): string {
  return chain('divert', 'type nat hook prerouting priority -110', [...PASSING_THROUGH, ...rules]);
}

function guardChain(rules: string[]): string {
  return chain('guard', 'type filter hook input priority 0', rules);
}

function ownedTable(name: string, chains: string[]): string {
  return `table inet ${name} { flags owner; ${chains.join(' ')} }`;
}

/** The table with which a splitter takes one port. split_port.lua fills in the names between percent signs. */
export const SPLITTER_RULES = ownedTable('%table%', [
  divertChain([`${NEW_TCP} tcp dport %port% redirect to : %inner%`]),
  guardChain(['tcp dport %inner% ct status & dnat == 0 drop']),
]);

/**
 * Diverts new connections to the relay, inside the target's namespace. UDP gets a conntrack zone of
 * its own, so that flows under way switch at once, both when the table comes and when it goes.
 */
export function divert({ id, spec }: Session, routes: Route[]): string[][] {
  const table = `portside_${id}`;
  if (hasFilter(spec)) {
    // The splitter diverts the ports, and calls the relays on loopback.
    const hidden = `iifname != "lo" tcp dport ${setOf(routes.map(({ inner }) => inner))} drop`;
    return [['own', table, ownedTable(table, [guardChain([hidden])])]];
  }
  const zone = `ct zone set ${(parseInt(id, 16) % 60000) + 1}`;
  const groups = [
    ...groupBy(routes, ({ protocol, family }) => `${protocol}${family ?? ''}`).values(),
  ];
  const only = ({ family }: Route): string => (family ? `meta nfproto ipv${family} ` : '');
  const udp = groups.filter(([first]) => first.protocol === 'udp');
  const ports = (same: Route[], key: 'listen' | 'inner'): string =>
    setOf(same.map((route) => route[key]));
  const diverted = groups.map((same) => {
    const [first] = same;
    const isNew = first.protocol === 'tcp' ? NEW_TCP : 'meta l4proto udp';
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
    divertChain(diverted),
    guardChain([...hide, ...allowRules(spec, routes)]),
  ];
  const own = ['own', table, ownedTable(table, chains)];
  const tcp = groups.filter(([first]) => first.protocol === 'tcp');
  if (!spec.cut || tcp.length === 0) return [own];
  // A diverted connection has another port by now, so these match only those from before.
  const old = tcp.map(
    (same) => `iifname != "lo" ${only(same[0])}tcp dport ${ports(same, 'listen')}`,
  );
  return [own, ['optional', ownedTable(table, [cutRules(old)])]];
}
