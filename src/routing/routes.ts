import type { ResolvedSpec } from '../kinds/kind';
import { ipv4Number } from '../model/addresses';
import { groupBy, namesOf, unique, uniqueBy } from '../model/collections';
import { heldAddresses } from '../model/inventory';
import { bindAddress, type PortRequest } from '../model/ports';
import { unstarted, type Route, type Session } from '../model/session';
import { isSameSpec, requestedPorts } from '../model/spec';
import { relayNamed, RELAYS } from '../relays';
import { chooseAttachments } from './attachments';
import { refuseConflicts } from './conflicts';
import { withBothLoopbacks } from './loopbacks';
import { routeNeighbours } from './neighbour-routes';
import { notesOn } from './notes';
import { allocateHostPorts, holders, requireFree, withInnerPorts } from './ports';
import { chooseRelay, type Choice } from './relay-choice';

export interface Routed {
  session: Session;
  /** The same routes again, from within replicas that run beside a session which has their name. */
  inside: Route[];
  notes: string[];
}

/** Decides everything about a session but its sidecars. */
export function routeSession(resolved: ResolvedSpec): Routed {
  const { spec, kind, target, destination, current, earlier } = resolved;
  if (spec.neighbours) return routeNeighbours(resolved, spec.neighbours);
  const onHost = kind.listens === 'host';
  // Routes carry over from the same spec, and what was taken from a target while that stays.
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
  const choose = (port: PortRequest, besideDraining?: boolean): Choice =>
    chooseRelay({
      ...resolved,
      ...{ port, attachments, besideDraining, portCount: requests.length },
      protocolCount: byProtocol.get(port.protocol)?.length ?? 0,
      old: before.get(`${port.protocol} ${port.to} ${addressOf(port)}`)?.[0],
    });
  const [tcp] = byProtocol.get('tcp') ?? [];
  const drains = tcp && relayNamed(choose(tcp).relay)?.drains;
  const choices = requests.map((port, index) => ({
    ...port,
    ...choose(port, drains),
    address: addressOf(port),
    listen: hostPorts[index] ?? Number(port.listen),
  }));
  const placed = choices.map((choice) => ({ ...choice, obstacle: undefined }));
  const networks = attachments.map(({ network }) => network);
  const routes = withBothLoopbacks(resolved, requests, withInnerPorts(resolved, placed), networks);

  const takenPorts = kind.takePorts?.(resolved, routes) ?? [];
  for (const port of takenPorts) requireFree(port, holders(resolved), 'use `portside redirect`');
  const held = [...(earlier?.addresses ?? []), ...target.stopping.flatMap(heldAddresses)];
  // Callers that have started since know the later address.
  const addresses = uniqueBy(held.reverse(), ({ container, network }) => `${container} ${network}`);
  const joinsNetworks =
    spec.ports === 'auto' ||
    routes.some(({ near, far }) => near === 'network' || far === 'network');
  const keepsCertificate =
    spec.tls && !spec.tls_cert && current?.secretsDigest === resolved.secretsDigest;
  const session: Session = {
    ...unstarted({ ...resolved, spec: same?.spec ?? spec }),
    ...{ routes, takenPorts, target: target.reference },
    stopped: unique([...(earlier?.stopped ?? []), ...namesOf(target.stopping)]).sort(),
    addresses:
      addresses[0] && addresses.sort((a, b) => ipv4Number(a.address) - ipv4Number(b.address)),
    destination: 'reference' in destination ? (destination.reference ?? null) : null,
    attachments: joinsNetworks ? attachments : [],
    certificate: keepsCertificate ? current.certificate : null,
  };
  refuseConflicts(resolved, session);
  const beside = target.entered[0] ? routes.filter(({ near }) => near !== 'inside') : [];
  const inside = withInnerPorts(
    resolved,
    beside.map((route) => ({
      ...route,
      near: 'inside',
      relay: relayNamed(route.relay)?.routesPackets ? RELAYS[0].name : route.relay,
    })),
  );
  return { session, inside, notes: notesOn(resolved, session, choices) };
}
