import { familyOf, isHostName, isLoopback, isWildcard } from '../model/addresses';
import { answersTo, composeService, hasDns, type Network } from '../model/inventory';
import type { Listener } from '../model/listeners';
import { containersOf } from '../model/lookup';
import { parseProtocol, type PortRequest } from '../model/ports';
import type { Attachment, Link } from '../model/session';
import { listensOnHost } from '../model/spec';
import type { SessionSpec } from '../model/spec-schema';
import { networksNamed, type AddressEnd, type ContainerEnd, type Facts } from './facts';
import { strangerAnswering } from './names';

/** Docker's time to publish ports grows with the square of their number. The hop publishes none. */
const MOST_PUBLISHED = 32;

export type Path = Pick<Link, 'near' | 'far' | 'via'>;

export interface Routing {
  spec: SessionSpec;
  facts: Facts;
  attachments: Attachment[];
  noNft: boolean;
  portCount: number;
}

/** The protocol and family toward the destination. */
export function outgoing(
  spec: SessionSpec,
  port: Pick<PortRequest, 'protocol'>,
): Pick<PortRequest, 'protocol' | 'family'> {
  const { protocols, family } = parseProtocol(spec.to_proto ?? port.protocol);
  return { protocol: protocols[0] ?? port.protocol, family };
}

export function listenersFor(spec: SessionSpec, end: ContainerEnd, port: PortRequest): Listener[] {
  const { protocol, family } = outgoing(spec, port);
  return end.sockets.listeners.filter(
    (listener) =>
      listener.protocol === protocol &&
      listener.port === port.to &&
      (!family || familyOf(listener.address) === family || listener.address === '::'),
  );
}

/** The networks that the listening sidecar can send on. */
export function nearNetworks({ spec, facts, attachments }: Routing): Network[] {
  const replicas = facts.subject?.replicas ?? [];
  if (spec.kind !== 'redirect') {
    return networksNamed(
      facts,
      attachments.map(({ network }) => network),
    );
  }
  return facts.networks.filter(({ name }) => replicas.every(({ networks }) => name in networks));
}

/**
 * Where to listen when the destination does not decide it. The host's own network needs no proxy,
 * and opens no port to the containers on the default bridge.
 */
function edge({ spec, facts }: Routing): Link['near'] {
  if (!listensOnHost(spec)) return spec.kind === 'alias' ? 'network' : 'inside';
  return facts.platform.hostGateway || spec.allow ? 'bridge' : 'host';
}

/** A name that means the destination on these networks, and nothing else. */
function dnsName(
  routing: Routing,
  end: ContainerEnd,
  shared: Network[],
  old?: Link,
): string | undefined {
  const { spec, facts, attachments } = routing;
  const [first] = end.replicas;
  const namesOf = (networks: Network[]): string[] => networks.map(({ name }) => name);
  // The sidecar's resolver knows all of its networks: for a redirect, those of each replica.
  const callers = spec.kind === 'redirect' ? (facts.subject?.replicas ?? []) : [];
  const heard = [
    ...namesOf(nearNetworks(routing)),
    ...callers.flatMap(({ networks }) => Object.keys(networks)),
  ];
  const taken = [
    ...attachments.flatMap(({ aliases }) => aliases),
    ...callers.flatMap(({ privateNames }) => privateNames),
  ];
  const meant = containersOf(facts.containers, end.reference);
  const service = end.reference.startsWith('service/') ? composeService(first) : null;
  const names = service ? [service.name, first.name] : [first.name];
  return [...names.filter((name) => `${name}.` === old?.via), ...names].find(
    (name) =>
      isHostName(name) &&
      !taken.includes(name) &&
      answersTo(first, name, namesOf(shared)) &&
      !strangerAnswering(name, heard, [...end.replicas, ...meant], facts),
  );
}

/** The loopback address that reaches one of these listeners, if one is sure to. */
function loopbackFor(end: ContainerEnd, listeners: Listener[], wantsIpv4: boolean): string | null {
  const address = listeners.map((l) => l.address).find((a) => isWildcard(a) || isLoopback(a));
  if (address === '::') return end.sockets.hasIpv6Loopback && !wantsIpv4 ? '::1' : '127.0.0.1';
  return address === '0.0.0.0' ? '127.0.0.1' : (address ?? null);
}

function toContainers(
  routing: Routing,
  end: ContainerEnd,
  port: PortRequest,
  kernel: boolean,
  old?: Link,
): Path {
  const { spec, facts } = routing;
  const [first] = end.replicas;
  const { family } = outgoing(spec, port);
  const listeners = listenersFor(spec, end, port);
  const seen = listeners.length > 0;
  const isSelf = spec.kind === 'redirect' && facts.subject?.replicas.some((r) => r.id === first.id);

  const networks = nearNetworks(routing);
  const shared = networks.filter(
    (network) => hasDns(network) && !network.isolating && network.name in first.networks,
  );
  const addresses = shared
    .flatMap(({ name }) => first.networks[name] ?? [])
    .filter((address) => familyOf(address) === (family ?? 4));
  const listensThere = listeners.some(
    ({ address }) => isWildcard(address) || addresses.includes(address),
  );
  const name = addresses.length > 0 && !isSelf ? dnsName(routing, end, shared, old) : undefined;
  // A route that still works is kept, since changing it would cut its connections.
  const wasHop = old?.far === 'container';
  const direct = seen ? listensThere && !wasHop : old ? !wasHop : spec.relay === 'kernel';
  const isBulk = !kernel && routing.portCount > MOST_PUBLISHED && edge(routing) === 'host';
  if (name && direct && (old ?? !isBulk)) {
    // The final dot keeps a search domain from completing the name to a stranger's.
    return { near: listensOnHost(spec) ? 'network' : edge(routing), far: null, via: `${name}.` };
  }

  const far = isSelf && end.replicas.length === facts.subject?.replicas.length ? null : 'container';
  const keepsVia = old?.far === far && !old.via?.endsWith('.') && (!seen || old.via === null);
  const via = keepsVia ? old.via : loopbackFor(end, listeners, family === 4);
  return { near: edge(routing), far, via };
}

function toAddress(routing: Routing, end: AddressEnd, port: PortRequest, kernel: boolean): Path {
  const { spec, facts } = routing;
  const via = end.host;
  if (end.network) return { near: listensOnHost(spec) ? 'network' : edge(routing), far: null, via };

  const outside = facts.platform.hostGateway ? 'bridge' : 'host';
  const needsIpv6 = (outgoing(spec, port).family ?? familyOf(via)) === 6;
  const near = listensOnHost(spec) && kernel && !needsIpv6 ? 'bridge' : edge(routing);
  const networks = near === 'bridge' ? networksNamed(facts, ['bridge']) : nearNetworks(routing);
  const isOn = (network: string): boolean =>
    facts.containers.some((container) => container.networks[network]?.includes(via));
  const reaches = networks.some(
    ({ name, internal, routed, driver, ipv6 }) =>
      !internal && (!routed || isOn(name)) && driver !== 'null' && (ipv6 || !needsIpv6),
  );
  // A container's address is in reach on its own network, unless that keeps its members apart.
  if (outside === 'host' && facts.networks.some(({ name, isolating }) => isolating && isOn(name)))
    return { near: edge(routing), far: edge(routing) === 'host' ? null : 'host', via };
  const direct = near === outside || reaches || (near === 'bridge' && !needsIpv6);
  return { near, far: direct ? null : outside, via };
}

/** Where a port listens, and where its connection to the destination is made. */
export function choosePath(routing: Routing, port: PortRequest, kernel: boolean, old?: Link): Path {
  const { end, platform } = routing.facts;
  const near = edge(routing);
  if (end.type === 'sink') return { near, far: null, via: null };
  if (end.type === 'containers') return toContainers(routing, end, port, kernel, old);
  if (end.type === 'address') return toAddress(routing, end, port, kernel);
  const gateway = end.gateway ?? platform.hostGateway;
  if (!gateway) return { near, far: near === 'host' ? null : 'host', via: end.address ?? null };
  // The target's own DNS servers and extra hosts may not know the name, or know it wrongly.
  if (near === 'inside' && isHostName(gateway)) return { near, far: 'bridge', via: gateway };
  return toAddress(routing, { type: 'address', host: gateway }, port, kernel);
}
