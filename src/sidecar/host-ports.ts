import { groupBy } from '../model/collections';
import { PortsideError } from '../model/errors';
import { isActive } from '../model/inventory';
import { shortName } from '../model/lookup';
import {
  bindAddress,
  formatHostPort,
  portsClash,
  type HostPort,
  type PortRange,
  type PortRequest,
} from '../model/ports';
import { fullName, hostPortOf, type Link } from '../model/session';
import { listensOnHost } from '../model/spec';
import type { SessionSpec } from '../model/spec-schema';
import type { Facts, Holder, Lessons } from './facts';

/** Below Linux's ephemeral range, so that no outgoing connection takes one during a restart. */
const FREE_PORTS: PortRange = { first: 20000, last: 32767 };

export class PortInUseError extends PortsideError {
  constructor(
    port: HostPort,
    readonly holder: Holder,
    alternative: string,
  ) {
    const hint = holder.remedy
      ? `${holder.remedy}, or ${alternative}.`
      : `Free it, or ${alternative}.`;
    const fault = holder.isBarred ? 'cannot be opened:' : 'is in use by';
    super(`${formatHostPort(port)} ${fault} ${holder.name}`, hint);
  }
}

export type HolderOf = (port: HostPort) => Holder | undefined;

/** Who holds which host port, other than this session and the containers that it replaces. */
export function holders(spec: SessionSpec, facts: Facts, lessons: Lessons): HolderOf {
  const replaced = spec.kind === 'alias' ? facts.subject?.replicas.map(({ id }) => id) : [];
  const bySessions = facts.otherSessions.flatMap((session) => {
    const holder: Holder = {
      name: `session ${session.name} (${session.id})`,
      sessionId: session.id,
      remedy: `Stop it with \`portside stop ${fullName(session)}\``,
    };
    const ports = listensOnHost(session.spec) ? session.links.map(hostPortOf) : session.takenPorts;
    return ports.map((port) => ({ port, holder }));
  });
  const byContainers = facts.containers
    .filter((container) => isActive(container) && !replaced?.includes(container.id))
    .flatMap(({ name, published }) =>
      published.map((port) => ({ port, holder: { name: `container ${name}` } })),
    );
  const held = groupBy([...bySessions, ...byContainers], ({ port }) => port.port);
  return (wanted) => {
    const known = held.get(wanted.port)?.find(({ port }) => portsClash(port, wanted))?.holder;
    return known ?? lessons.busyPorts.get(wanted.port);
  };
}

export function firstFree(
  range: PortRange,
  offset: number,
  isFree: (port: number) => boolean,
): number | undefined {
  const size = range.last - range.first + 1;
  for (let step = 0; step < size; step++) {
    const port = range.first + ((offset + step) % size);
    if (isFree(port)) return port;
  }
  return undefined;
}

function anyPortAdvice({ kind, target }: SessionSpec, { to }: PortRequest): string {
  if (kind !== 'expose') return `take any free port with \`:${to}\``;
  return `take any free port with \`portside expose ${shortName(target ?? '')} :${to}\``;
}

export interface Allocation {
  spec: SessionSpec;
  holderOf: HolderOf;
  /** The session's links so far. A port that was chosen once stays. */
  before: Link[];
  seed: number;
}

/** The host port of each request. Portside picks them, as one that Docker picks does not last. */
export function allocateHostPorts(requests: PortRequest[], allocation: Allocation): number[] {
  const { spec, holderOf, before, seed } = allocation;
  const at = (request: PortRequest, port: number): HostPort => ({
    protocol: request.protocol,
    address: bindAddress(request),
    port,
  });
  const claimed = new Set(
    requests.map(({ protocol, listen }) => JSON.stringify([protocol, listen])),
  );
  const isFree = (request: PortRequest, port: number): boolean =>
    !claimed.has(JSON.stringify([request.protocol, port])) && !holderOf(at(request, port));
  const earlier = groupBy(before, ({ address, to }) => `${address} ${to}`);
  const twins = new Map<number, number>();

  return requests.map((request) => {
    const { listen, to, protocol } = request;
    if (typeof listen === 'number') {
      const holder = holderOf(at(request, listen));
      if (holder)
        throw new PortInUseError(at(request, listen), holder, anyPortAdvice(spec, request));
      return listen;
    }
    const range = listen === 'any' ? { first: 1, last: 65535 } : listen;
    const kept = (earlier.get(`${bindAddress(request)} ${to}`) ?? [])
      .filter((link) => link.protocol === protocol)
      .map((link) => link.listen);
    // TCP and UDP share a number where they can, and ports that nobody named keep their own.
    const favourites = [...kept, twins.get(to) ?? 0, Array.isArray(spec.ports) ? 0 : to];
    const port =
      favourites.find((p) => p >= range.first && p <= range.last && isFree(request, p)) ??
      firstFree(listen === 'any' ? FREE_PORTS : listen, listen === 'any' ? seed : 0, (p) =>
        isFree(request, p),
      );
    if (!port) {
      throw new PortsideError(
        `no port from ${range.first} to ${range.last} is free`,
        'Widen the range.',
      );
    }
    claimed.add(JSON.stringify([protocol, port]));
    twins.set(to, port);
    return port;
  });
}
