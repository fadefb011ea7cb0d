import type { HostsLine } from '../../model/api';
import { groupBy } from '../../util/collections';
import { addressesByName, type KnownHost } from './known-hosts';

/** Windows reads no more names than this from a line. */
const MAX_NAMES_PER_LINE = 9;

/** Whether a name is worth keeping in a hosts file. A container's short id is not, since re-creation changes it. */
function isLasting(name: string): boolean {
  return !/^[\da-f]{12}(?:\.|$)/.test(name);
}

/** The lines of a hosts file that the user keeps. */
export function hostsLines(knownHosts: KnownHost[]): HostsLine[] {
  const pairs = [...addressesByName(knownHosts.filter(({ address }) => address))]
    .filter(([name]) => isLasting(name))
    .flatMap(([name, addresses]) => addresses.map((address) => ({ address, name })));
  return [...groupBy(pairs, ({ address }) => address)].flatMap(([address, same]) =>
    Array.from({ length: Math.ceil(same.length / MAX_NAMES_PER_LINE) }, (_, line) => ({
      address,
      names: same
        .slice(line * MAX_NAMES_PER_LINE, (line + 1) * MAX_NAMES_PER_LINE)
        .map(({ name }) => name),
    })),
  );
}
