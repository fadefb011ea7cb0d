// The nft rules that pick a fault's packets: the calls to its ports from its callers, and the replies to those.
import { fromWithin } from '../../kinds/divert';
import { chain, portSet, setOf } from '../../kinds/nft';
import { familyOf, type Family } from '../../model/addresses';
import { CALLER_GROUP, HOP_GROUP } from '../../model/definition';
import type { Protocol } from '../../model/ports';
import type { Session } from '../../model/session';
import { groupBy } from '../../util/collections';
import { ANY_MARK, DONE, markOf, turnOf } from './marks';

/** A bit of a connection's mark, which says that a hop has made it. Any other call on loopback is the container's own. */
const IS_EXPOSED = '0x20000000';

/** The faults' chains come after those of NAT, and of the container's own firewall. */
const FIRST_PRIORITY = 1000;

export class Selection {
  readonly ip: 'ip' | 'ip6';
  private readonly ports: Map<Protocol, number[]>;

  constructor(
    private readonly session: Session,
    private readonly family: Family,
  ) {
    const routes = session.routes.filter((route) => (route.family ?? family) === family);
    const groups = [...groupBy(routes, ({ protocol }) => protocol)];
    this.ip = family === 4 ? 'ip' : 'ip6';
    this.ports = new Map(groups.map(([key, same]) => [key, same.map(({ listen }) => listen)]));
  }

  /** A chain on a hook, which skips the packets that this fault, or one after it, has dealt with. */
  hooked(name: string, hook: string, rules: string[]): string {
    const { id } = this.session;
    return chain(name, `type filter hook ${hook} priority ${FIRST_PRIORITY + turnOf(id)}`, [
      `meta mark ${markOf(id)}-${DONE} return`,
      ...rules,
    ]);
  }

  /** The sets and chains that the other methods' rules rely on. */
  basics(): string[] {
    const { callers } = this.session;
    const addresses = (callers?.endpoints ?? [])
      .flatMap((each) => each.addresses)
      .filter((address) => familyOf(address) === this.family);
    const elements = addresses.length > 0 ? `elements = ${setOf(addresses)};` : '';
    const exposed = `${fromWithin([CALLER_GROUP, HOP_GROUP])} ct mark set ct mark | ${IS_EXPOSED}`;
    return [
      ...[...this.ports].map(([protocol, ports]) => portSet(`${protocol}_ports`, ports)),
      // The kernel has tracked and translated these packets once already.
      chain('untracked', 'type filter hook output priority -300', [
        `meta mark ${ANY_MARK} notrack`,
      ]),
      callers
        ? `set callers { typeof ${this.ip} saddr; ${elements} };`
        : chain('exposed', 'type filter hook output priority -150', [exposed]),
    ];
  }

  /** Sends a packet on to the chain `to` if its other end is a caller. `device` and `address` are that end's. */
  private ofCaller(name: string, device: string, address: string, to: string): string {
    const { callers } = this.session;
    return chain(name, '', [
      ...(callers ? [`${this.ip} ${address} != @callers return`] : []),
      `${device} != "lo" goto ${to}`,
      `meta mark ${ANY_MARK} goto ${to}`,
      ...(callers ? [] : [`ct mark & ${IS_EXPOSED} != 0 goto ${to}`]),
    ]);
  }

  private onPorts(field: 'sport' | 'dport', to: string): string[] {
    return [...this.ports.keys()].map(
      (protocol) => `${protocol} ${field} @${protocol}_ports goto ${to}`,
    );
  }

  /** A redirect or a splitter has given these packets another port. */
  private translated(direction: 'original' | 'reply', to: string): string[] {
    return [...this.ports.keys()].map(
      (protocol) =>
        `ct status dnat ct direction ${direction} meta l4proto ${protocol} ct original proto-dst @${protocol}_ports goto ${to}`,
    );
  }

  /** Chains that send each call to the chain `to`. An alias on the kernel relay only forwards its calls. */
  calls(to: string, first: string[] = []): string[] {
    const translated = this.translated('original', 'call');
    return [
      this.ofCaller('call', 'iifname', 'saddr', to),
      this.hooked('incoming', 'input', [...first, ...this.onPorts('dport', 'call'), ...translated]),
      this.hooked('forwarded', 'forward', translated),
    ];
  }

  /** Chains that send each reply to the chain `to` as it leaves, when it has the port that was called again. */
  replies(to: string): string[] {
    return [
      this.ofCaller('reply', 'oifname', 'daddr', to),
      // Loopback would deliver a spoilt packet, whatever its source.
      chain('spoilt', 'type filter hook prerouting priority -450', [`meta mark ${DONE} drop`]),
      this.hooked('leaving', 'postrouting', this.onPorts('sport', 'reply')),
    ];
  }

  /** Like `replies`, but earlier on a packet's way, where it can still be rejected. */
  freshReplies(to: string, first: string[]): string[] {
    const rules = [...this.onPorts('sport', 'fresh'), ...this.translated('reply', 'fresh')];
    return [
      this.ofCaller('fresh', 'oifname', 'daddr', to),
      this.hooked('outgoing', 'output', [...first, ...rules]),
    ];
  }
}
