// A fault's nft table for one IP version. fault_tables.lua fills in the names between percent signs, and adds up
// the counters of the chains whose names begin with `hit`.
import { fromWithin, TO_SPLITTER } from '../../kinds/divert';
import { percentOf } from '../../kinds/fault/values';
import { chain } from '../../kinds/nft';
import { RESET_BOTH_ENDS, RESET_ON_DATA } from '../../kinds/nft-resets';
import type { Family } from '../../model/addresses';
import { CALLER_GROUP, HOP_GROUP } from '../../model/definition';
import { hitsRequests, NO_SOURCE } from '../../model/fault';
import type { Session } from '../../model/session';
import type { Spec } from '../../model/spec';
import { ANY_MARK, DONE, STRAY } from './marks';
import { Selection } from './selection';
import { needsShaper } from './settings';

const IS_RESET = 'tcp flags & rst != 0';
const CHANCES = 2 ** 24;

/**
 * Loses a packet that is leaving. Dropping it would fail the sender's call, which no link does. So it leaves with
 * a multicast address as its source, for which the next hop discards it.
 */
function spoil({ ip }: Selection): string {
  return `meta mark set ${DONE} ${ip} saddr set ${NO_SOURCE[ip]} accept`;
}

function copyTo({ ip }: Selection, device: string): string {
  return `meta mark set ${DONE} dup to ${ip === 'ip' ? '169.254.0.1' : 'fe80::1'} device "${device}"`;
}

/** Each direction loses so many packets that the two together lose the asked share of round trips. */
function lossRules({ loss }: Spec, verdict: string): string[] {
  const eachWay = 1 - Math.sqrt(1 - percentOf(loss ?? '0') / 100);
  const chances = Math.round(eachWay * CHANCES);
  return chances > 0 ? [`meta random & ${CHANCES - 1} < ${chances} counter ${verdict}`] : [];
}

function linkChains(selection: Selection, spec: Spec): string[] {
  const calls = [
    ...lossRules(spec, 'drop'),
    // The kernel remembers a connection only once its first packet has passed. A forwarded packet would come back
    // as a local one, which nothing translates.
    ...(spec.bandwidth
      ? [
          'ct state new return',
          'meta oif != 0 return',
          `counter ${copyTo(selection, '%calls%')} drop`,
        ]
      : []),
  ];
  const replies = [
    ...lossRules(spec, spoil(selection)),
    ...(needsShaper(spec) ? [`counter ${copyTo(selection, '%replies%')} ${spoil(selection)}`] : []),
  ];
  // Loopback's packets are so large that one would fill a slow link for seconds.
  const small = `${fromWithin([CALLER_GROUP, HOP_GROUP])} tcp flags & syn != 0 tcp option maxseg size set 1460`;
  return [
    ...(calls.length > 0 ? [chain('hit_call', '', calls), ...selection.calls('hit_call')] : []),
    ...(spec.bandwidth ? [selection.hooked('small_packets', 'output', [small])] : []),
    chain('hit_reply', '', replies),
    ...selection.replies('hit_reply'),
  ];
}

function hangChains(selection: Selection): string[] {
  return [
    chain('hit_call', '', ['counter drop']),
    chain('hit_reply', '', [`counter ${spoil(selection)}`]),
    ...selection.calls('hit_call'),
    ...selection.replies('hit_reply'),
  ];
}

function downChains(selection: Selection): string[] {
  return [
    RESET_BOTH_ENDS,
    chain('hit_call', '', [
      `${IS_RESET} accept`,
      'meta l4proto tcp counter reject with tcp reset',
      'counter reject',
    ]),
    chain('hit_fresh', '', ['meta l4proto tcp counter goto reset_both_ends']),
    chain('hit_reply', '', [`meta l4proto udp counter ${spoil(selection)}`]),
    ...selection.calls('hit_call'),
    ...selection.freshReplies('hit_fresh', [`${IS_RESET} return`]),
    ...selection.replies('hit_reply'),
  ];
}

/** Whatever leaves through a gateway is for the outside, unless it answers a call. */
function offlineChains(selection: Selection): string[] {
  return [
    chain('hit_call', '', ['meta l4proto tcp counter reject with tcp reset', 'counter reject']),
    selection.hooked('outgoing', 'output', [
      `meta mark ${ANY_MARK} return`,
      'ct direction reply return',
      // The kernel cannot tell who began a connection that is older than its tracking.
      'tcp sport { %listening% } return',
      `${IS_RESET} return`,
      ...(selection.ip === 'ip6' ? ['icmpv6 type != echo-request return'] : []),
      `rt ${selection.ip} nexthop { %gateways% } goto hit_call`,
    ]),
  ];
}

/** Resets a connection that passes no splitter: at its next request, or when it answers a stray ACK. */
function olderConnectionChains(selection: Selection): string[] {
  return [
    'set prodded { typeof th dport; size 65535; flags dynamic, timeout; timeout 1s; };',
    RESET_BOTH_ENDS,
    RESET_ON_DATA,
    chain('strays', 'type filter hook input priority 0', [
      `meta mark ${STRAY} update @prodded { tcp sport }`,
    ]),
    ...selection.calls('reset_on_data', [`${TO_SPLITTER} return`]),
    ...selection.freshReplies('reset_both_ends', [
      `${TO_SPLITTER.replace('dport', 'sport')} return`,
      `${IS_RESET} return`,
      'tcp dport != @prodded return',
    ]),
  ];
}

function chainsOf(selection: Selection, spec: Spec): string[] {
  if (hitsRequests(spec)) return olderConnectionChains(selection);
  if (spec.offline) return offlineChains(selection);
  if (spec.down) return downChains(selection);
  return spec.hang ? hangChains(selection) : linkChains(selection, spec);
}

export function tableOf(session: Session, family: Family): string {
  const selection = new Selection(session, family);
  const parts = [...selection.basics(), ...chainsOf(selection, session.spec)];
  return `table ${selection.ip} %table% { flags owner; ${parts.join(' ')} }`;
}
