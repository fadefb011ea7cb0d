import { CALLER_GROUP, SPLITTER_GROUP } from '../model/definition';
import { SPLITTER_PORTS } from '../model/ports';
import type { Route, Session } from '../model/session';
import { groupBy } from '../util/collections';
import { allowRules, chain, portMap, portSet, setOf } from './nft';
import { RESET_BOTH_ENDS, RESET_ON_DATA } from './nft-resets';

/**
 * Packets that the target only routes, as a VPN container does, are not diverted. On a network that
 * it joins later, all packets are.
 */
const PASSING_THROUGH = [
  'iif { %interfaces% } ip daddr != { %ipv4% } return',
  'iif { %interfaces% } ip6 daddr != { %ipv6% } return',
];

/** Matches the calls of these groups' sidecars. They come from within, and so meet the hook `output` and not `prerouting`. */
export function fromWithin(groups: (number | string)[]): string {
  return `meta skgid ${setOf(groups)} oifname "lo"`;
}

/** A splitter takes the callers first, and what it then passes to the container is a redirect's. */
const FROM_EXPOSED_PORT = fromWithin([CALLER_GROUP, SPLITTER_GROUP]);
const PRIORITY = { splitter: -111, redirect: -110 };

export const TO_SPLITTER = `tcp dport ${SPLITTER_PORTS.first}-${SPLITTER_PORTS.last}`;

const NEW_TCP = 'tcp flags & (syn | ack) == syn';

/** Routes of one protocol and family. */
type Group = [Route, ...Route[]];

function nameOf({ protocol, family }: Route): string {
  return `${protocol}${family ?? ''}`;
}

function only({ family }: Route): string {
  return family ? `meta nfproto ipv${family} ` : '';
}

function isNew({ protocol }: Route): string {
  return protocol === 'tcp' ? NEW_TCP : 'meta l4proto udp';
}

function ports(routes: Route[], key: 'listen' | 'inner'): string {
  return setOf(routes.map((route) => route[key]));
}

/** Resets a connection from before at its client's next byte, so an answer that is under way still arrives. */
function cutRules(groups: Group[]): string[] {
  const sets = groups.map((same) =>
    portSet(
      `listen_${nameOf(same[0])}`,
      same.map(({ listen }) => listen),
    ),
  );
  // Other rules may have sent a connection to another port. A splitter's are spared, since its own calls are cut.
  const translated = groups.map(
    (same) =>
      `${only(same[0])}tcp dport != ${ports(same, 'inner')} ct direction original ct original proto-dst @listen_${nameOf(same[0])} goto reset_on_data`,
  );
  const direct = groups.map(
    ([first]) => `${only(first)}tcp dport @listen_${nameOf(first)} goto reset_on_data`,
  );
  return [
    ...sets,
    RESET_BOTH_ENDS,
    RESET_ON_DATA,
    chain('cut_translated', '', [`${TO_SPLITTER} return`, ...translated]),
    chain('cut', 'type filter hook input priority 0', [
      'iifname "lo" return',
      'ct status dnat goto cut_translated',
      ...direct,
    ]),
    chain('cut_exposed', 'type filter hook output priority 0', [
      `ct status dnat ${FROM_EXPOSED_PORT} goto cut_translated`,
      ...direct.map((rule) => `${FROM_EXPOSED_PORT} ${rule}`),
    ]),
  ];
}

function divertChains(rules: string[], priority: number, within: string): string[] {
  return [
    chain('divert', `type nat hook prerouting priority ${priority}`, [
      ...PASSING_THROUGH,
      ...rules,
    ]),
    chain(
      'divert_exposed',
      `type nat hook output priority ${priority}`,
      rules.map((rule) => `${within} ${rule}`),
    ),
  ];
}

function guardChain(rules: string[]): string {
  return chain('guard', 'type filter hook input priority 0', rules);
}

function ownedTable(name: string, chains: string[]): string {
  return `table inet ${name} { flags owner; ${chains.join(' ')} }`;
}

/** The table with which a splitter takes one port. split_port.lua fills in the names between percent signs. */
export const SPLITTER_RULES = ownedTable('%table%', [
  ...divertChains(
    [`${NEW_TCP} tcp dport %port% redirect to : %inner%`],
    PRIORITY.splitter,
    fromWithin(['%groups%']),
  ),
  guardChain(['tcp dport %inner% ct status & dnat == 0 drop']),
]);

/** Diverts nothing, and keeps all but the target's own loopback from calling the relays. */
export function hideRelays({ id }: Session, routes: Route[]): string[][] {
  const table = `portside_${id}`;
  const hidden = `iifname != "lo" ${NEW_TCP} tcp dport ${ports(routes, 'inner')} drop`;
  return [['own', table, ownedTable(table, [guardChain([hidden])])]];
}

/**
 * Diverts new connections to the relay, inside the target's namespace. UDP gets a conntrack zone of
 * its own, so that flows under way switch at once, both when the table comes and when it goes.
 */
export function divert({ id, spec }: Session, routes: Route[]): string[][] {
  const table = `portside_${id}`;
  const zone = `ct zone set ${(parseInt(id, 16) % 60000) + 1}`;
  const groups = [...groupBy(routes, nameOf).values()];
  const udp = groups.filter(([first]) => first.protocol === 'udp');
  const maps = groups.map((same) =>
    portMap(
      `inner_${nameOf(same[0])}`,
      same.map(({ listen, inner }) => [listen, inner]),
    ),
  );
  const diverted = groups.map(
    ([first]) =>
      `${only(first)}${isNew(first)} redirect to : ${first.protocol} dport map @inner_${nameOf(first)}`,
  );
  // A connection that goes out may have had a relay's port before the relay did, and its answers must pass.
  const hide = groups.map(
    (same) =>
      `${isNew(same[0])} ${same[0].protocol} dport ${ports(same, 'inner')} ct status & dnat == 0 drop`,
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
      udp.flatMap((same) => [
        `udp sport ${ports(same, 'inner')} ${zone}`,
        `${FROM_EXPOSED_PORT} ${only(same[0])}udp dport ${ports(same, 'listen')} ${zone}`,
      ]),
    ),
    ...divertChains(diverted, PRIORITY.redirect, FROM_EXPOSED_PORT),
    guardChain([...hide, ...allowRules(spec, routes, 'ct status dnat')]),
  ];
  const own = ['own', table, ownedTable(table, [...maps, ...chains])];
  const tcp = groups.filter(([first]) => first.protocol === 'tcp');
  if (!spec.cut || tcp.length === 0) return [own];
  return [own, ['optional', ownedTable(table, cutRules(tcp))]];
}
