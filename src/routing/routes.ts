import type { ResolvedSpec } from '../kinds/kind';
import { ipv4Number } from '../model/addresses';
import { groupBy, namesOf, unique, uniqueBy } from '../model/collections';
import { heldAddresses } from '../model/inventory';
import { bindAddress } from '../model/ports';
import { unstarted, type Route, type Session } from '../model/session';
import { isSameSpec, requestedPorts } from '../model/spec';
import { RELAYS } from '../relays';
import { chooseAttachments } from './attachments';
import { refuseConflicts } from './conflicts';
import { routeNeighbours } from './neighbour-routes';
import { notesOn } from './notes';
import { allocateHostPorts, holders, requireFree, withInnerPorts } from './ports';
import { chooseRelay } from './relay-choice';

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
  const choices = requests.map((port, index) => {
    const address = onHost ? bindAddress(port) : '0.0.0.0';
    const old = before.get(`${port.protocol} ${port.to} ${address}`)?.[0];
    const choice = chooseRelay({
      ...resolved,
      port,
      old,
      attachments,
      portCount: requests.length,
      routesPackets: false,
    });
    return { ...port, ...choice, address, listen: hostPorts[index] ?? Number(port.listen) };
  });
  const placed = choices.map((choice) => ({ ...choice, obstacle: undefined }));
  const routes = withInnerPorts(resolved, placed);

  const takenPorts = kind.takePorts?.(resolved, routes) ?? [];
  for (const port of takenPorts) requireFree(port, holders(resolved), 'use `portside redirect`');
  const held = [...(earlier?.addresses ?? []), ...target.stopping.flatMap(heldAddresses)];
  // Callers that have started since know the later address.
  const addresses = uniqueBy(held.reverse(), ({ container, network }) => `${container} ${network}`);
  const joinsNetworks = spec.ports === 'auto' || routes.some(({ near }) => near === 'network');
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
    beside.map((route) => ({ ...route, near: 'inside', relay: RELAYS[0].name })),
  );
  return { session, inside, notes: notesOn(resolved, session, choices) };
}
