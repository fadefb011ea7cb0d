import { isWildcard } from './addresses';
import { portsClash, type HostPort } from './ports';

interface Entry<T> {
  port: HostPort;
  value: T;
}

/** Finds what uses a host port without a scan of all ports, since a file may declare a million. */
export class PortIndex<T> {
  /** The entries by port number, and then by address. */
  private readonly entries = new Map<number, Map<string, Entry<T>[]>>();

  add(port: HostPort, value: T): void {
    const byAddress = this.entries.get(port.port) ?? new Map<string, Entry<T>[]>();
    this.entries.set(port.port, byAddress);
    const same = byAddress.get(port.address);
    if (same) same.push({ port, value });
    else byAddress.set(port.address, [{ port, value }]);
  }

  /** The values whose ports cannot be open together with this one. */
  clashingWith(wanted: HostPort): T[] {
    const byAddress = this.entries.get(wanted.port);
    if (!byAddress) return [];
    const addresses = isWildcard(wanted.address)
      ? [...byAddress.keys()]
      : [wanted.address, '0.0.0.0', '::'];
    return addresses
      .flatMap((address) => byAddress.get(address) ?? [])
      .flatMap(({ port, value }) => (portsClash(port, wanted) ? [value] : []));
  }
}
