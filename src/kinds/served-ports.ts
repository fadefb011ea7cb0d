import { isLoopback } from '../model/addresses';
import { NotUpError } from '../model/errors';
import { isRunning, type ContainerDetails } from '../model/inventory';
import { isService, type Sockets } from '../model/listeners';
import { formatPort, MAX_PORTS, PRIVATE_PORTS, type Port, type PortRequest } from '../model/ports';
import { shortName } from '../model/references';
import { insideRole } from '../model/roles';
import { hasStarted, type Route, type Session } from '../model/session';
import type { Spec } from '../model/spec';
import { uniqueBy } from '../util/collections';
import { formatList } from '../util/text';
import type { Note, ResolvedSpec } from './kind';

// What the kinds share about the ports that a container serves.

/** The target runs, but shows no port to take. */
export class NoPortsError extends NotUpError {}

/**
 * Returns the ports that the container listens on, or else those that it declares. Portside's own relays do not
 * count.
 */
export function servedPorts(
  container: ContainerDetails,
  sockets: Sockets,
  sessions: Session[],
  forCallers: boolean = false,
): Port[] {
  const within = sessions
    .filter(({ sidecars }) => sidecars.some(({ role }) => role === insideRole(container.name)))
    .flatMap(({ routes }) => routes);
  // When an alias diverts a replica, its relays' ports are not recorded, so their range is used.
  const isRelay = (port: number): boolean =>
    within.some(({ near, inner }) =>
      near === 'inside' ? port === inner : port >= PRIVATE_PORTS.first,
    );
  const listening = sockets.listeners.filter((l) => isService(l) && !isRelay(l.port));
  // Other containers cannot call a port on its loopback, such as a debugger's, even if the image
  // declares it.
  const open = listening.filter(({ address }) => !forCallers || !isLoopback(address));
  const declared = container.declaredPorts.filter(
    ({ port, protocol }) => !listening.some((l) => l.port === port && l.protocol === protocol),
  );
  return uniquePorts(open.length > 0 ? open : declared);
}

export function uniquePorts(ports: Port[]): Port[] {
  return uniqueBy(ports, ({ port, protocol }) => formatPort(port, protocol));
}

export function listPorts(ports: Port[]): string {
  return formatList(uniquePorts(ports).map(({ port, protocol }) => formatPort(port, protocol)));
}

/**
 * Merges the ports that the session has with those that were found, and drops those that it cannot
 * carry.
 */
export function usablePorts(
  spec: Spec,
  kept: Route[],
  found: Port[],
  sockets: Sockets,
): Omit<PortRequest, 'listen'>[] {
  const name = shortName(spec.target ?? '');
  const ports = uniquePorts([
    ...kept.map(({ to, protocol }) => ({ port: to, protocol })),
    ...found,
  ]);
  if (ports.length === 0) {
    throw new NoPortsError(
      `${name} listens on no port${sockets.listeners.length > 0 ? ' that callers can reach,' : ''} and declares none`,
      `Name the ports, as in \`portside ${spec.kind} ${name} 80\`.`,
    );
  }
  const usable = ports.filter(({ protocol }) => protocol === 'tcp' || !(spec.tls ?? spec.to_tls));
  if (usable.length > 0) {
    return usable.slice(0, MAX_PORTS).map(({ protocol, port }) => ({ protocol, to: port }));
  }
  throw new NoPortsError(`${name} has only UDP ports, and TLS needs TCP`, 'Leave TLS out.');
}

/**
 * Suggests a port when the asked ones are closed. `side` says which side of a mapping is the
 * container's.
 */
export function suggestPort(silent: PortRequest[], open: Port[], side: 'listen' | 'to'): string {
  const other = side === 'to' ? 'listen' : 'to';
  const swapped = silent.find((request) => open.some(({ port }) => port === request[other]));
  if (swapped && swapped.listen !== swapped.to && typeof swapped.listen === 'number') {
    return ` Did you mean ${swapped.to}:${formatPort(swapped.listen, swapped.protocol)}?`;
  }
  return open.length > 0 ? ` It has ${listPorts(open)}.` : '';
}

/**
 * Warns when the target does not listen on a port that the session takes. A stopped target shows no
 * ports, so it gets no warning.
 */
export function unservedNote({ spec, target, current }: ResolvedSpec, { routes }: Session): Note {
  const listening = target.sockets.listeners.filter(isService);
  const open = listening.length > 0 ? listening : (target.replicas[0]?.declaredPorts ?? []);
  const silent = routes.filter(
    ({ listen, protocol }) => !open.some((own) => own.port === listen && own.protocol === protocol),
  );
  const isKnown = open.length > 0 || target.replicas.some(isRunning);
  if (!isKnown || silent.length === 0 || hasStarted(current)) return undefined;
  const ports = listPorts(silent.map(({ listen, protocol }) => ({ port: listen, protocol })));
  return `Nothing listens on ${ports} in ${shortName(spec.target ?? '')}, so its callers might be calling another port.${suggestPort(silent, open, 'listen')}`;
}
