import type { Kind } from '../../kinds/kind';
import { chain, setOf } from '../../kinds/nft';
import { familyOf, isHostName } from '../../model/addresses';
import { bindAddress, type PortRequest } from '../../model/ports';
import { hostOf, type Path, type Route } from '../../model/session';
import { outgoingProtocol, type Spec } from '../../model/spec';
import { groupBy } from '../../util/collections';
import resolve from '../names/resolve.sh?raw';
import type { PathFinder, Relay } from '../relay';
import script from './follow.sh?raw';

const NAME = 'kernel';
const IPV4_ONLY = 'it serves IPv4 only';
const CHANGING = ['new_zone', 'translate', 'current'];
const FORGET = CHANGING.map((name) => `flush chain ip portside ${name}`).join('\n');

/** This table forwards only the connections that it translated, to or from the destination's current address. */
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

/**
 * Keeps half-closed connections, which the kernel would forget after a minute. This is a table of its
 * own, because not every kernel supports `ct timeout`.
 */
const HALF_CLOSE_TABLE = `table ip portside_patient { ${[
  'ct timeout patient { protocol tcp; l3proto ip; policy = { fin_wait: 432000, close_wait: 432000 }; };',
  chain('arriving', 'type filter hook prerouting priority -150', [
    'meta l4proto tcp ct timeout set patient',
  ]),
].join(' ')} }`;

function relayRules(routes: Route[], address: string, zone: string): string {
  const translate = [...groupBy(routes, ({ protocol }) => protocol)].map(
    ([protocol, same]) =>
      `translate ip daddr { %ipv4% } meta l4proto ${protocol} dnat to ${address} : ${protocol} dport map ${setOf(same.map(({ inner, to }) => `${inner} : ${to}`))}`,
  );
  const hasUdp = routes.some(({ protocol }) => protocol === 'udp');
  const rules = [
    ...(hasUdp ? [`new_zone iifname != "lo" meta l4proto udp ct zone set ${zone}`] : []),
    ...translate,
    `current ct reply ip saddr ${address} accept`,
  ];
  return [FORGET, ...rules.map((rule) => `add rule ip portside ${rule}`)].join('\n');
}

function refuses(spec: Spec, kind: Kind, port?: PortRequest): string | undefined {
  if (kind.listens === 'target' || kind.sendsTo === 'log') return `${kind.name} cannot use it`;
  if (spec.tls ?? spec.to_tls) return 'the kernel cannot add TLS';
  if (spec.route === 'hop') return 'the kernel cannot cross the hop';
  if (spec.capture) return 'the kernel cannot capture';
  if (spec.socat_opts) return 'socat options are given';
  if (port && outgoingProtocol(spec, port).protocol !== port.protocol) {
    return 'the kernel cannot cross between TCP and UDP';
  }
  const listensIpv6 = port && kind.listens === 'host' && familyOf(bindAddress(port)) === 6;
  const usesIpv6 = listensIpv6 || spec.to_proto?.endsWith('6') || familyOf(spec.to ?? '') === 6;
  return usesIpv6 ? IPV4_ONLY : undefined;
}

function choosePath(finder: PathFinder): Path | string {
  const { spec, destination } = finder.resolved;
  // When nothing listens yet, a default relay gives way to the hop. A relay that the user asked for
  // cannot, so the destination is then assumed to be reachable.
  const assumesReachable = spec.relay === NAME;
  const path = finder.find({ needsOwnNamespace: true, assumesReachable });
  if (!path.far && path.via.type !== 'listener' && path.near !== 'host') return path;
  if (destination.type === 'host') return "the host's loopback is not routable from a container";
  if (destination.type !== 'containers') return 'the destination is not routable from there';
  return 'the destination listens only on loopback, or not on a user-defined network in reach';
}

/** Has the kernel forward the packets, with DNAT inside the sidecar's own namespace. */
export const kernel: Relay = {
  name: NAME,
  isPreferred: (protocol) => protocol === 'udp',
  mechanism: 'packets',
  needs: { nft: 'nftables' },
  script: `${resolve}\n${script}`,
  verbs: {
    try: { values: 1, describe: () => '' },
    follow: { values: 3, describe: ([host = '']) => `nft: DNAT to the address of ${host}` },
  },
  refuses,
  refusesOn: (networks, { listens }, { family }) =>
    listens !== 'host' && family !== 4 && networks.some(({ ipv6 }) => ipv6) ? IPV4_ONLY : undefined,
  choosePath,
  directives({ routes }) {
    const host = (routes[0] && hostOf(routes[0].via)) ?? '';
    const patience = routes.some(({ protocol }) => protocol === 'tcp')
      ? [['try', HALF_CLOSE_TABLE]]
      : [];
    if (!isHostName(host)) {
      return [...patience, ['rules', `${RELAY_TABLE}\n${relayRules(routes, host, '1')}`]];
    }
    return [
      ...patience,
      ['rules', RELAY_TABLE],
      ['follow', host, relayRules(routes, '%address%', '%zone%'), FORGET],
    ];
  },
};
