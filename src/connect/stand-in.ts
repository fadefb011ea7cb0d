import type { Context } from '../docker/context';
import { bindFault, describePortHolder } from '../docker/port-holders';
import { isLoopback, isWildcard } from '../model/addresses';
import { PortsideError } from '../model/errors';
import {
  formatPort,
  parsePorts,
  splitMappings,
  type HostPort,
  type PortRequest,
} from '../model/ports';
import type { Session } from '../model/session';
import type { Listing } from '../model/snapshot';
import type { Spec } from '../model/spec';
import type { SessionFlags } from '../spec/session-input';
import type { Service } from './service';
import { inTheWay } from './sets';

// How a process takes a service's callers: by a redirect where it can, and else by an alias.

export interface StandIn {
  /** Undefined for a service that has no callers, and is to keep running. */
  flags?: SessionFlags;
  ports: PortRequest[];
  /** The service's container keeps running, so its neighbours can be called from within it. */
  leavesRunning: boolean;
  /** The host ports that stopping the service frees. */
  freed: HostPort[];
  note?: string;
}

/** A session needs a port, and nothing calls this one. */
const DISCARD = '9';
const ASKED = 'you asked to stop it';

export function isDiscard({ ports }: Spec): boolean {
  return String(ports) === DISCARD;
}

function ownPorts({ ports, environment }: Service, current?: Session): string[] {
  // A service that was stopped for it no longer shows what it listened on.
  const before = current?.stopped[0] ? current.routes : [];
  const found = before[0]
    ? before.map(({ protocol, listen }) => ({ protocol, port: listen }))
    : ports;
  const named = environment.filter(([name, value]) => name === 'PORT' && /^\d+$/.test(value));
  const all = found.map(({ port, protocol }) => formatPort(port, protocol));
  return (all[0] ? all : named.map(([, value]) => value)).filter((port) => port !== DISCARD);
}

export function chooseStandIn(
  service: Service,
  given: string[],
  stop: boolean,
  current?: Session,
): StandIn {
  const { name, reference: target, isRunning, published } = service;
  const mappings = given[0] ? given : ownPorts(service, current);
  if (!mappings[0]) {
    const flags = stop ? { kind: 'alias', target, ports: DISCARD } : undefined;
    const note = stop
      ? `An alias takes the place of ${name}, since ${ASKED}.`
      : `${name} has no port, so it has no callers to take.${isRunning ? ' It keeps running: add --stop if it must not run twice.' : ''}`;
    return { flags, ports: [], leavesRunning: isRunning && !stop, freed: [], note };
  }
  const ports = parsePorts(splitMappings(mappings));
  const needed = published.find(
    ({ protocol, address, port }) =>
      (isWildcard(address) || isLoopback(address)) &&
      ports.some((own) => own.protocol === protocol && own.to === port),
  );
  const [why] = [
    stop && ASKED,
    !isRunning && 'it is not running',
    needed && `it publishes port ${needed.port}, which your process needs`,
  ].filter((reason) => typeof reason === 'string');
  return {
    flags: { kind: why ? 'alias' : 'redirect', target, ports: mappings },
    ...{ ports, leavesRunning: !why, freed: why && isRunning ? published : [] },
    note: why && `An alias takes the place of ${name}, since ${why}.`,
  };
}

/** A port that a stranger has would get the service's callers. */
export async function refuseUnbindable(
  { engine }: Context,
  listing: Listing,
  { name }: Service,
  { ports, freed }: StandIn,
): Promise<void> {
  for (const { protocol, listen, to: port } of ports) {
    // Another connection will let go. Off Linux, binding every address makes the firewall ask.
    const isWhole = process.platform === 'linux' && !inTheWay(listing, [port])[0];
    const address = isWhole ? '0.0.0.0' : '127.0.0.1';
    const fault = await bindFault({ protocol, address, port });
    const other = formatPort(port < 1024 ? 8000 + port : port + 1, protocol);
    const remedy = `Give it another, as in \`portside run ${name} ${Number(listen)}:${other} -- COMMAND\`.`;
    const what = `your command could not bind port ${formatPort(port, protocol)}`;
    if (fault === 'EACCES') throw new PortsideError(`${what}: that takes root`, remedy);
    if (fault !== 'EADDRINUSE' || freed.some((own) => own.port === port)) continue;
    const holder = (await describePortHolder(engine, port)) ?? 'another program';
    throw new PortsideError(`${what}: it is in use by ${holder}`, remedy, 'PORT_IN_USE');
  }
}
