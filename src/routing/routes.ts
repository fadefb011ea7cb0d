import type { ResolvedSpec } from '../kinds/kind';
import { groupBy, unique } from '../model/collections';
import { isActive } from '../model/inventory';
import { bindAddress } from '../model/ports';
import { unstarted, type Session } from '../model/session';
import { isSameSpec, requestedPorts, sessionId } from '../model/spec';
import { chooseAttachments } from './attachments';
import { refuseConflicts } from './conflicts';
import { allocateHostPorts, holders, requireFree } from './host-ports';
import { withInnerPorts } from './inner-ports';
import { notesOn } from './notes';
import { chooseRelay } from './relay-choice';

/** Decides everything about a session but its sidecars. */
export function routeSession(resolved: ResolvedSpec): { session: Session; notes: string[] } {
  const { spec, kind, target, destination, current } = resolved;
  const onHost = kind.listens === 'host';
  // Routes carry over from the same spec, and what was taken from a target while that stays.
  const same = isSameSpec(current, resolved) ? current : undefined;
  const sameTarget =
    current?.spec.kind === spec.kind && current.target === target.reference ? current : undefined;
  const seed = parseInt(sessionId(resolved), 16);

  const requests = requestedPorts(spec) ?? kind.findPorts?.(resolved) ?? [];
  const holderOf = holders(resolved);
  const hostPorts = onHost ? allocateHostPorts(resolved, requests, holderOf, seed) : [];
  const attachments = chooseAttachments(resolved);
  const earlier = groupBy(
    same?.routes ?? [],
    ({ protocol, to, address }) => `${protocol} ${to} ${address}`,
  );
  const choices = requests.map((port, index) => {
    const address = onHost ? bindAddress(port) : '0.0.0.0';
    const old = earlier.get(`${port.protocol} ${port.to} ${address}`)?.[0];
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
  const routes = withInnerPorts(
    choices.map((choice) => ({ ...choice, obstacle: undefined })),
    resolved,
    seed,
    sameTarget?.routes ?? [],
  );

  const takenPorts = kind.takePorts?.(resolved, routes) ?? [];
  for (const port of takenPorts) requireFree(port, holderOf, 'use `portside redirect`');
  const stopping = target.isReplaced
    ? target.replicas.filter(isActive).map(({ name }) => name)
    : [];
  const joinsNetworks = spec.ports === 'auto' || routes.some(({ near }) => near === 'network');
  const keepsCertificate =
    spec.tls && !spec.tls_cert && current?.secretsDigest === resolved.secretsDigest;
  const session: Session = {
    ...unstarted({ ...resolved, spec: same?.spec ?? spec }),
    ...{ routes, takenPorts, target: target.reference },
    stopped: unique([...(sameTarget?.stopped ?? []), ...stopping]).sort(),
    destination: 'reference' in destination ? (destination.reference ?? null) : null,
    attachments: joinsNetworks ? attachments : [],
    certificate: keepsCertificate ? current.certificate : null,
  };
  refuseConflicts(resolved, session);
  return { session, notes: notesOn(resolved, session, choices) };
}
