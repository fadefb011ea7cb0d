import { BlockList } from 'node:net';
import type { End } from '../capture/packets';
import { bracketed, familyOf, isLoopback } from '../model/addresses';
import type { Subnet } from '../model/inventory';
import type { Listing } from '../model/snapshot';
import type { Party, Way } from './call';
import { Entrances, filtersOfEntrances } from './entrances';
import { FaultLog } from './faults';
import { HOST, networksOf, Parties, type Owner } from './parties';

const MAX_OWNERS_PER_ADDRESS = 4;
/** The engine notes a start a moment after the container's first packet may have left. */
const START_SLACK_MS = 200;

const typeOf = (address: string): 'ipv4' | 'ipv6' => (familyOf(address) === 4 ? 'ipv4' : 'ipv6');

/**
 * tcpdump's filter for a subnet. On the host, a packet between two containers passes twice: in from the one, and
 * out to the other. Only the first is taken.
 */
function filterOfSubnet({ cidr, gateway }: Subnet): string {
  const fromElsewhere = `not src net ${cidr} or src host ${gateway}`;
  return `(inbound and src net ${cidr}) or (outbound and dst net ${cidr} and (${fromElsewhere}))`;
}

/** Names the two ends of a connection. Packets are read late, so it remembers who had each address when. */
export class Directory {
  /** tcpdump's filters for all that concerns the project at present. */
  filters: string[] = [];
  readonly faults = new FaultLog();
  private readonly history = new Map<string, { since: number; owner: Owner }[]>();
  private current = new Map<string, Owner>();
  private gateways = new Set<string>();
  private subnets = new BlockList();
  private readonly entrances = new Entrances();

  constructor(private readonly project: string) {}

  private isInSubnets(address: string): boolean {
    return this.subnets.check(address, typeOf(address));
  }

  private learnNetworks(listing: Listing): string[] {
    const bridges = networksOf(listing, this.project).filter(({ driver }) => driver === 'bridge');
    this.gateways = new Set(
      listing.networks.flatMap(({ subnets }) => subnets.map(({ gateway }) => gateway)),
    );
    this.subnets = new BlockList();
    return bridges.flatMap((network) =>
      network.subnets.map((subnet) => {
        const [address = '', bits] = subnet.cidr.split('/');
        this.subnets.addSubnet(address, Number(bits), typeOf(address));
        return filterOfSubnet(subnet);
      }),
    );
  }

  /** The ids of the containers that have taken over an address, so that `learn` needs to know since when. */
  heirsIn(listing: Listing): string[] {
    return [...new Parties(listing, this.project).owners()].flatMap(([address, { container }]) => {
      const last = this.history.get(address)?.at(-1)?.owner.container.id;
      return last !== undefined && last !== container.id ? container.id : [];
    });
  }

  learn(listing: Listing): void {
    const parties = new Parties(listing, this.project);
    const entrances = parties.entrances();
    this.faults.learn(listing);
    this.filters = [...this.learnNetworks(listing), ...filtersOfEntrances(entrances)];
    this.entrances.learn(entrances, listing);
    this.current = parties.owners();
    for (const [address, owner] of this.current) {
      const past = this.history.get(address) ?? [];
      const last = past.at(-1);
      if (last?.owner.container.id === owner.container.id) {
        last.owner = owner;
        continue;
      }
      const since = listing.details.get(owner.container.id)?.startedAt ?? 0;
      this.history.set(address, [...past, { since, owner }].slice(-MAX_OWNERS_PER_ADDRESS));
    }
  }

  /** Whether the address is on one of the project's networks, but nothing that is known has it at present. */
  isUnknown(address: string): boolean {
    return !this.current.has(address) && !this.gateways.has(address) && this.isInSubnets(address);
  }

  private ownerAt(address: string, time: number): Owner | undefined {
    const past = this.history.get(address) ?? [];
    return (past.findLast(({ since }) => since <= time + START_SLACK_MS) ?? past[0])?.owner;
  }

  private stranger(address: string): Party {
    if (isLoopback(address) || this.gateways.has(address)) return HOST;
    return { name: bracketed(address), isService: false, isAddress: true };
  }

  /** Says who calls whom, or that a container calls itself, or that the connection is of no concern. */
  classify(client: End, server: End, time: number): Way | 'own' | 'other' {
    const caller = this.ownerAt(client.address, time);
    const callee = this.ownerAt(server.address, time);
    const from = caller?.caller ?? this.stranger(client.address);
    const entered = callee?.server ? undefined : this.entrances.wayOf(from, server, !callee, time);
    if (entered) return entered;
    const to = callee ? callee.server : this.stranger(server.address);
    if (!to || (!from.isService && !to.isService)) return 'other';
    if (caller && caller === callee) return 'own';
    return !to.isService && caller?.passesOn(server.port)
      ? 'other'
      : { from, to, port: server.port };
  }
}
