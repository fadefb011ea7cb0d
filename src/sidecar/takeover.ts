import { isLoopback, isWildcard } from '../model/addresses';
import { unique, uniqueBy } from '../model/collections';
import { isActive, type PublishedPort } from '../model/inventory';
import type { Link, SessionRecord } from '../model/session';
import type { Facts } from './facts';
import { PortInUseError, type HolderOf } from './host-ports';

export type Takeover = Pick<SessionRecord, 'takenPorts' | 'stopped'> & { notes: string[] };

export const NO_TAKEOVER: Takeover = { takenPorts: [], stopped: [], notes: [] };

/** The service's host ports for these links, less those that the host process itself needs. */
function servicePorts(
  facts: Facts,
  links: Link[],
  before: PublishedPort[],
): [PublishedPort[], string[]] {
  // A stopped container no longer shows the host ports that Docker chose for it.
  const isNew = (port: PublishedPort): boolean =>
    !before.some(
      (old) => old.containerPort === port.containerPort && old.protocol === port.protocol,
    );
  const published = [
    ...before,
    ...(facts.subject?.replicas ?? []).flatMap((r) => r.published).filter(isNew),
  ];
  const served = uniqueBy(published, (port) => JSON.stringify(port)).filter((port) =>
    links.some(
      ({ protocol, listen }) => protocol === port.protocol && listen === port.containerPort,
    ),
  );
  const isDestination = ({ protocol, port, address }: PublishedPort): boolean =>
    facts.end.type === 'host' &&
    (isWildcard(address) ||
      (facts.end.address ? address === facts.end.address : isLoopback(address))) &&
    links.some((link) => link.protocol === protocol && link.to === port);
  const left = unique(served.filter(isDestination).map(({ port }) => port));
  return [
    served.filter((port) => !isDestination(port)),
    left.map((port) => `Host port ${port} is left free for your process.`),
  ];
}

/** What an alias takes from its service. `before` is what it has taken so far. */
export function takeOver(
  facts: Facts,
  links: Link[],
  holderOf: HolderOf,
  before?: SessionRecord,
): Takeover {
  const [takenPorts, notes] = servicePorts(facts, links, before?.takenPorts ?? []);
  for (const port of takenPorts) {
    const holder = holderOf(port);
    if (holder) throw new PortInUseError(port, holder, 'use `portside redirect`');
  }
  const active = (facts.subject?.replicas ?? []).filter(isActive).map(({ name }) => name);
  return { takenPorts, stopped: unique([...(before?.stopped ?? []), ...active]).sort(), notes };
}
