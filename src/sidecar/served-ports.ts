import { uniqueBy } from '../model/collections';
import { NotUpError, PortsideError } from '../model/errors';
import type { ContainerDetails } from '../model/inventory';
import { isReachable, isService, type Sockets } from '../model/listeners';
import { containersOf, shortName } from '../model/lookup';
import { formatPort, MAX_PORTS, type PortRequest } from '../model/ports';
import type { Link, Session } from '../model/session';
import type { SessionSpec } from '../model/spec-schema';
import type { Facts } from './facts';

/** The target runs, but shows no port to take. */
export class NoPortsError extends NotUpError {}

/** What the container listens on, else what it declares. Portside's own relays do not count. */
export function servedPorts(
  container: ContainerDetails,
  sockets: Sockets,
  sessions: Session[],
  forCallers: boolean = false,
): Pick<PortRequest, 'protocol' | 'to'>[] {
  const relays = sessions
    .filter(
      ({ spec, subject }) => spec.kind === 'redirect' && containersOf([container], subject)[0],
    )
    .flatMap(({ links }) => links.map(({ inner }) => inner));
  const listening = sockets.listeners.filter((l) => isService(l) && !relays.includes(l.port));
  // A debugger on its loopback is not for other containers, even if the image declares its port.
  const open = forCallers ? listening.filter(isReachable) : listening;
  const declared = container.declaredPorts.filter(
    ({ port, protocol }) => !listening.some((l) => l.port === port && l.protocol === protocol),
  );
  const ports = open.length > 0 ? open : declared;
  return uniqueBy(ports, ({ port, protocol }) => formatPort(port, protocol))
    .map(({ protocol, port }) => ({ protocol, to: port }))
    .slice(0, MAX_PORTS);
}

/** The ports of a session that names none. */
export function discoverPorts(spec: SessionSpec, facts: Facts, before: Link[]): PortRequest[] {
  const from = spec.kind === 'alias' ? facts.subject : facts.end.type === 'containers' && facts.end;
  const container = from ? from.replicas[0] : undefined;
  const found =
    from && container
      ? servedPorts(container, from.sockets, facts.otherSessions, spec.kind === 'alias')
      : [];
  // Only `auto` lets go of ports. A stopped service, for one, no longer shows what it listened on.
  const kept = spec.ports === 'auto' ? [] : before;
  const seen = spec.kind === 'alias' && kept.length > 0 ? [] : found;
  const ports = uniqueBy([...kept, ...seen], ({ to, protocol }) => formatPort(to, protocol));
  const name = shortName(spec.target ?? '');
  if (container?.networkMode === 'host') {
    const hint = `Its ports are host ports already. To give one another number: \`portside expose ${name} 8080:80\`.`;
    throw new PortsideError(`${name} is on the host's network`, hint);
  }
  if (ports.length === 0) {
    const hint = `Name the ports, as in \`portside ${spec.kind} ${name} 80\`.`;
    throw new NoPortsError(
      `${name} listens on no port${from && from.sockets.listeners[0] ? ' that callers can reach,' : ''} and declares none`,
      hint,
    );
  }
  const usable = ports.filter(({ protocol }) => protocol === 'tcp' || !(spec.tls ?? spec.to_tls));
  if (usable.length === 0)
    throw new NoPortsError(`${name} has only UDP ports, and TLS needs TCP`, 'Leave TLS out.');
  return usable.map(({ protocol, to }) => ({
    protocol,
    to,
    listen: spec.kind === 'alias' ? to : 'any',
  }));
}
