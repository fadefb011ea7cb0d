// How a process takes a service's callers: by a redirect where it can, and else by an alias.
import { isLoopback, isWildcard } from '../model/addresses';
import type { FilterOptions } from '../model/api';
import { messageWithHint, NotUpError, PortsideError } from '../model/errors';
import { parseHeaders, parsePaths, type Filter } from '../model/filter';
import {
  DISCARD_PORT,
  formatPort,
  parsePorts,
  splitMappings,
  type HostPort,
  type PortRequest,
} from '../model/ports';
import type { Session } from '../model/session';
import type { Spec } from '../model/spec';
import { flagsError } from '../spec/rules';
import type { Service } from './service';

export interface StandIn {
  /**
   * What takes the callers. Undefined where no session is needed: the service has no callers, or its provider
   * sends them here.
   */
  takes?: Pick<Spec, 'kind' | 'cut' | keyof Filter> & { ports: string[] };
  ports: PortRequest[];
  /** The service's container keeps running, so its neighbours can be called from within it. */
  leavesRunning: boolean;
  /** The host ports that stopping the service frees. */
  freed: HostPort[];
  detail?: string;
  warning?: string;
}

const ASKED = 'you asked to stop it';

/** Returns the mappings as a Spec has them: one in each item, in lower case. */
function asInSpec(mappings: string[]): string[] {
  return splitMappings(mappings).map((mapping) => mapping.toLowerCase());
}

function readFilter({ header, path }: FilterOptions): Filter {
  const read = (
    key: keyof Filter,
    given: unknown,
    parse: typeof parsePaths,
  ): string[] | undefined => {
    try {
      return given === undefined ? undefined : parse([given].flat().map(String));
    } catch (error) {
      throw flagsError([{ path: [key], message: messageWithHint(error) }]);
    }
  };
  return { header: read('header', header, parseHeaders), path: read('path', path, parsePaths) };
}

function ownPorts({ ports, environment, isRunning }: Service, current?: Session): string[] {
  // A service that is stopped no longer shows what it listened on.
  const before = current && !isRunning ? current.routes : [];
  const found =
    before.length > 0 ? before.map(({ protocol, listen }) => ({ protocol, port: listen })) : ports;
  const named = environment.filter(([name, value]) => name === 'PORT' && /^\d+$/.test(value));
  const all = found.map(({ port, protocol }) => formatPort(port, protocol));
  return (all.length > 0 ? all : named.map(([, value]) => value)).filter(
    (port) => port !== String(DISCARD_PORT),
  );
}

/**
 * Returns the StandIn for a service whose provider's alias has the callers already, so that no session need take
 * them.
 */
function besideProvider({ name }: Service, provider: Session, given: string[]): StandIn {
  const ports = provider.routes.map(({ protocol, listen, to }) => ({ protocol, listen, to }));
  const isProviders = (asked: PortRequest): boolean =>
    ports.some((own) => own.listen === asked.listen && own.to === asked.to);
  if (!parsePorts(splitMappings(given)).every(isProviders)) {
    throw new PortsideError(
      `the ports of ${name} are set by its provider in the Compose file`,
      'Leave the ports out, or change them there.',
      'CONFLICT',
    );
  }
  return { ports: provider.spec.to === 'host' ? ports : [], leavesRunning: false, freed: [] };
}

function withoutPorts({ name, isRunning }: Service, stop: boolean): StandIn {
  const none = { ports: [], leavesRunning: isRunning && !stop, freed: [] };
  if (stop) {
    const detail = `An alias takes the place of ${name}, since ${ASKED}.`;
    return { ...none, takes: { kind: 'alias', ports: [] }, detail };
  }
  const warning = `${name} has no port, and keeps running. If it must not run twice, add --stop.`;
  return isRunning ? { ...none, warning } : none;
}

/** A port that the service publishes on this machine, and that the process wants to listen on. */
function neededPort({ published }: Service, ports: PortRequest[]): HostPort | undefined {
  return published.find(
    ({ protocol, address, port }) =>
      (isWildcard(address) || isLoopback(address)) &&
      ports.some((own) => own.protocol === protocol && own.to === port),
  );
}

/** A port to suggest in place of one that the process cannot have. */
export function anotherPort(port: number): number {
  return port < 1024 ? 8000 + port : port + 1;
}

/**
 * Chooses how the user's process takes a service's callers. `earlier` is the same connection's sessions, if it
 * is made again.
 */
export function chooseStandIn(
  service: Service,
  given: string[],
  stop: boolean,
  sessions: Session[],
  earlier: Session[],
): StandIn {
  const { name, reference: target, isRunning, published } = service;
  const provider = sessions.find((each) => each.source === 'compose' && each.target === target);
  if (provider) return besideProvider(service, provider, given);
  const current = earlier.find((each) => each.target);
  const asked = given.length > 0 ? given : service.providerPorts;
  const mappings = asked.length > 0 ? asked : ownPorts(service, current);
  if (mappings.length === 0) return withoutPorts(service, stop);

  const ports = parsePorts(splitMappings(mappings));
  const needed = neededPort(service, ports);
  const [why] = [
    stop && ASKED,
    !isRunning && 'it is not running',
    needed && `it publishes port ${needed.port}, which your process needs`,
  ].filter((reason) => typeof reason === 'string');
  const how = why ? { kind: 'alias' } : ({ kind: 'redirect', cut: true } as const);
  return {
    takes: { ...how, ports: asInSpec(mappings) },
    ports,
    leavesRunning: !why,
    freed: why && isRunning ? published : [],
    detail: why && `An alias takes the place of ${name}, since ${why}.`,
  };
}

/**
 * Returns the redirect for a filter. The container serves the other requests, so this throws where an alias
 * would be needed.
 */
export function chooseFilteredStandIn(
  service: Service,
  given: string[],
  filter: FilterOptions,
  sessions: Session[],
): StandIn {
  const { name, reference: target, isRunning } = service;
  const hasProvider = sessions.some((each) => each.source === 'compose' && each.target === target);
  if (!isRunning || hasProvider) {
    throw new NotUpError(
      `a filter needs the container of ${name} running, to serve the other requests`,
      `Start it with \`docker compose up -d ${name}\`, or leave out --header and --path.`,
    );
  }
  const found = ownPorts(service).filter((port) => !port.endsWith('/udp'));
  const mappings = given.length > 0 ? given : found;
  if (mappings.length === 0) {
    const hint = `Name the port, as in \`portside run ${name} 80:3000\`.`;
    throw new PortsideError(`${name} has no TCP port to filter`, hint);
  }
  const ports = parsePorts(splitMappings(mappings));
  const needed = neededPort(service, ports);
  if (needed) {
    const listen = ports.find(({ to }) => to === needed.port)?.listen;
    throw new PortsideError(
      `${name} publishes port ${needed.port}, which your process needs, and a filter keeps it running`,
      `Give your process another port, as in \`portside run ${name} ${Number(listen)}:${anotherPort(needed.port)}\`.`,
      'PORT_IN_USE',
    );
  }
  const takes = { kind: 'redirect', ports: asInSpec(mappings), ...readFilter(filter) };
  return { takes, ports, leavesRunning: true, freed: [] };
}
