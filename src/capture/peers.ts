import { bracketed, isLoopback } from '../model/addresses';
import { composeService, type ContainerDetails } from '../model/inventory';
import { managedField } from '../model/labels';
import type { Listing } from '../model/snapshot';
import type { Source } from './sources';

const MAX_OWNERS_PER_ADDRESS = 4;

/**
 * Remembers which container had each address, and since when. Packets are read a second late, and by then
 * an address may belong to another container.
 */
export class Peers {
  private readonly owners = new Map<string, { since: number; name: string }[]>();
  private gateways: string[] = [];

  learn(
    { networks, containers }: Listing,
    running: ContainerDetails[],
    sources: Source[] = [],
  ): void {
    this.gateways = networks.flatMap(({ gateways }) => gateways);
    const services = containers.map((each) => composeService(each)?.name);
    for (const container of running) {
      const service = composeService(container)?.name;
      const isSole = service && services.indexOf(service) === services.lastIndexOf(service);
      const session = managedField(container, 'name');
      const ownName = isSole ? service : container.name;
      const { standsFor } = sources.find((each) => each.container.id === container.id) ?? {};
      const name = standsFor?.name ?? (session ? `portside/${session}` : ownName);
      const since = container.startedAt;
      for (const address of [
        ...Object.values(container.networks),
        standsFor?.borrowed ?? [],
      ].flat()) {
        const others = (this.owners.get(address) ?? []).filter((each) => each.since !== since);
        this.owners.set(address, [...others, { since, name }].slice(-MAX_OWNERS_PER_ADDRESS));
      }
    }
  }

  nameOf(address: string, time: number): string {
    if (isLoopback(address)) return 'localhost';
    if (this.gateways.includes(address)) return 'host';
    // The engine notes a start a moment after the container's first packet may have left.
    const owners = this.owners.get(address) ?? [];
    return (
      (owners.findLast(({ since }) => since <= time + 200) ?? owners[0])?.name ?? bracketed(address)
    );
  }
}
