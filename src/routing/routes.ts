import { sharesPorts } from '../intakes';
import type { ResolvedSpec, Routed, Router } from '../kinds/kind';
import { ipv4Number } from '../model/addresses';
import { addressesToSave, type SavedAddress } from '../model/inventory';
import { bindAddress, type PortRequest } from '../model/ports';
import { newSession, type Route, type Session } from '../model/session';
import { isPortless, isSameSpec, requestedPorts } from '../model/spec';
import { relayForHop, relayWithinContainer, requiredRelay } from '../relays';
import { groupBy, namesOf, unique, uniqueBy } from '../util/collections';
import { chooseAttachments } from './attachments';
import { refuseConflicts } from './conflicts';
import { withBothLoopbacks } from './loopbacks';
import { notesOn } from './notes';
import { allocateHostPorts, portOccupants, requireFree, withInnerPorts } from './ports';
import { chooseRelay, type Choice } from './relay-choice';

function routerFor(resolved: ResolvedSpec): Router {
  const { spec, snapshot, origin } = resolved;
  const occupantOf = portOccupants(resolved);
  return {
    isTaken: (port) => occupantOf(port) !== undefined,
    relayFor: (protocol) =>
      (requiredRelay(spec) ?? relayForHop(protocol, snapshot, origin.relay)).name,
    withInnerPorts: (routes) => withInnerPorts({ ...resolved, earlier: undefined }, routes),
  };
}

/** The addresses that the stopped replicas had, from the lowest up. */
function addressesToRestore({ earlier, target }: ResolvedSpec): SavedAddress[] {
  const all = [...(earlier?.addresses ?? []), ...target.stopping.flatMap(addressesToSave)];
  // A replica that ran again may have moved, and callers that started since know the later address.
  const latest = uniqueBy(all.reverse(), ({ container, network }) => `${container} ${network}`);
  return latest.sort((a, b) => ipv4Number(a.address) - ipv4Number(b.address));
}

/** Returns the routes by which an alias diverts its ports within each replica that it leaves running. */
function routesWithinReplicas(resolved: ResolvedSpec, routes: Route[]): Route[] {
  if (resolved.target.diverted.length === 0) return [];
  const inside = routes
    .filter(({ near }) => near !== 'inside')
    .map((route): Route => ({
      ...route,
      near: 'inside',
      relay: relayWithinContainer(route.relay),
    }));
  return withInnerPorts(resolved, inside);
}

/**
 * Returns the rank of a session that shares its ports. The rank stays through a repair, and a new session comes
 * last.
 */
function rankOf({ spec, earlier, others }: ResolvedSpec): Pick<Route, 'rank'> {
  if (!sharesPorts({ spec })) return {};
  const ranks = others.map(({ routes }) => routes[0]?.rank ?? 0);
  return { rank: earlier?.routes[0]?.rank ?? Math.max(0, ...ranks) + 1 };
}

/** Decides everything about a session but its sidecars. */
export function routeSession(resolved: ResolvedSpec): Routed {
  const { spec, kind, target, destination, current, earlier } = resolved;
  if (kind.discovery) return kind.discovery.route(resolved, routerFor(resolved));
  const onHost = kind.listens === 'host';
  // Routes are kept if the spec is unchanged. Stopped containers and taken ports are kept if the
  // target is unchanged.
  const same = isSameSpec(current, resolved) ? current : undefined;

  const requests = requestedPorts(spec) ?? kind.findPorts?.(resolved) ?? [];
  const hostPorts = onHost ? allocateHostPorts(resolved, requests) : [];
  const attachments = chooseAttachments(resolved);
  const before = groupBy(
    same?.routes ?? [],
    ({ protocol, to, address }) => `${protocol} ${to} ${address}`,
  );
  const byProtocol = groupBy(requests, ({ protocol }) => protocol);
  const addressOf = (port: PortRequest): string => (onHost ? bindAddress(port) : '0.0.0.0');
  const choose = (port: PortRequest, tcpRelay?: string): Choice =>
    chooseRelay({
      ...resolved,
      port,
      attachments,
      tcpRelay,
      portCount: requests.length,
      protocolCount: byProtocol.get(port.protocol)?.length ?? 0,
      old: before.get(`${port.protocol} ${port.to} ${addressOf(port)}`)?.[0],
    });
  const [tcp] = byProtocol.get('tcp') ?? [];
  const tcpRelay = tcp && choose(tcp).relay;
  const choices = requests.map((port, index) => ({
    ...port,
    ...choose(port, tcpRelay),
    address: addressOf(port),
    listen: hostPorts[index] ?? Number(port.listen),
  }));
  const placed = choices.map((choice) => ({ ...choice, ...rankOf(resolved), obstacle: undefined }));
  const networks = attachments.map(({ network }) => network);
  const routes = withBothLoopbacks(resolved, requests, withInnerPorts(resolved, placed), networks);

  const takenPorts = kind.takePorts?.(resolved, routes) ?? [];
  for (const port of takenPorts) {
    requireFree(port, portOccupants(resolved), 'use `portside redirect`');
  }
  const addresses = addressesToRestore(resolved);
  const joinsNetworks =
    kind.attachments !== undefined ||
    spec.ports === 'auto' ||
    isPortless(spec) ||
    routes.some(({ near, far }) => near === 'network' || far === 'network');
  const own = kind.record?.(resolved);
  const keepsCertificate = own?.authority
    ? current?.hostName === own.hostName &&
      current?.authority === own.authority &&
      current.routes[0]?.listen === routes[0]?.listen
    : spec.tls && !spec.tls_cert && current?.secretsDigest === resolved.secretsDigest;
  const session: Session = {
    ...newSession({ ...resolved, spec: same?.spec ?? spec }),
    routes,
    takenPorts,
    target: target.reference,
    stopped: unique([...(earlier?.stopped ?? []), ...namesOf(target.stopping)]).sort(),
    addresses: addresses.length > 0 ? addresses : undefined,
    destination: 'reference' in destination ? (destination.reference ?? null) : null,
    attachments: joinsNetworks ? attachments : [],
    certificate: (keepsCertificate && current?.certificate) || null,
    ...own,
  };
  refuseConflicts(resolved, session);
  const inside = routesWithinReplicas(resolved, routes);
  return { session, inside, notes: notesOn(resolved, session, choices) };
}
