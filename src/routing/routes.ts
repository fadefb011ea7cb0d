import type { ResolvedSpec } from '../kinds/kind';
import { groupBy, namesOf, unique } from '../model/collections';
import { isActive } from '../model/inventory';
import { bindAddress } from '../model/ports';
import { unstarted, type Session } from '../model/session';
import { isSameSpec, requestedPorts } from '../model/spec';
import { chooseAttachments } from './attachments';
import { refuseConflicts } from './conflicts';
import { notesOn } from './notes';
import { allocateHostPorts, holders, requireFree, withInnerPorts } from './ports';
import { chooseRelay } from './relay-choice';

/** Decides everything about a session but its sidecars. */
export function routeSession(resolved: ResolvedSpec): { session: Session; notes: string[] } {
  const { spec, kind, target, destination, current, earlier } = resolved;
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
  const stopping = target.isReplaced ? namesOf(target.replicas.filter(isActive)) : [];
  const joinsNetworks = spec.ports === 'auto' || routes.some(({ near }) => near === 'network');
  const keepsCertificate =
    spec.tls && !spec.tls_cert && current?.secretsDigest === resolved.secretsDigest;
  const session: Session = {
    ...unstarted({ ...resolved, spec: same?.spec ?? spec }),
    ...{ routes, takenPorts, target: target.reference },
    stopped: unique([...(earlier?.stopped ?? []), ...stopping]).sort(),
    destination: 'reference' in destination ? (destination.reference ?? null) : null,
    attachments: joinsNetworks ? attachments : [],
    certificate: keepsCertificate ? current.certificate : null,
  };
  refuseConflicts(resolved, session);
  return { session, notes: notesOn(resolved, session, choices) };
}
