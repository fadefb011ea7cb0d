import { bracketed, isLoopback } from '../model/addresses';
import { composeService, type ContainerDetails } from '../model/inventory';
import { managedField } from '../model/labels';
import type { Listing } from '../model/snapshot';

const HOLDERS_KEPT = 4;

/** Who had an address at a moment. Packets are read a second late, when it may be another's already. */
export class Peers {
  private readonly holders = new Map<string, { since: number; name: string }[]>();
  private gateways: string[] = [];

  learn({ networks, containers }: Listing, running: ContainerDetails[]): void {
    this.gateways = networks.flatMap(({ gateways }) => gateways);
    const services = containers.map((each) => composeService(each)?.name);
    for (const container of running) {
      const service = composeService(container)?.name;
      const isSole = service && services.indexOf(service) === services.lastIndexOf(service);
      const session = managedField(container, 'name');
      const name = session ? `portside/${session}` : isSole ? service : container.name;
      const since = container.startedAt;
      for (const address of Object.values(container.networks).flat()) {
        const others = (this.holders.get(address) ?? []).filter((each) => each.since !== since);
        this.holders.set(address, [...others, { since, name }].slice(-HOLDERS_KEPT));
      }
    }
  }

  nameOf(address: string, time: number): string {
    if (isLoopback(address)) return 'localhost';
    if (this.gateways.includes(address)) return 'host';
    // The engine notes a start a moment after the container's first packet may have left.
    const holders = this.holders.get(address) ?? [];
    return (
      (holders.findLast(({ since }) => since <= time + 200) ?? holders[0])?.name ??
      bracketed(address)
    );
  }
}
