import type { Engine } from '../../docker/client';
import { ownContainerId } from '../../docker/holder';
import { bindFault, describePortOccupant, listenFault } from '../../docker/port-occupants';
import { intakeOf } from '../../intakes';
import { listensOnHost } from '../../kinds';
import { isInsideRole } from '../../model/roles';
import { hostPortOf, routesBesides } from '../../model/session';
import type { Obstacles, PortOccupant, Snapshot } from '../../model/snapshot';
import { RELAYS, requiredRelay } from '../../relays';
import { newSidecarsOf } from '../plan/operations';
import type { Plan, Step } from '../plan/steps';
import { LaunchError, PRIVILEGED } from './launch';

export function noObstacles(): Obstacles {
  return { busyPorts: new Map(), missing: new Set(), closedOnIpv6: new Set() };
}

async function describeOccupant(engine: Engine, port: number): Promise<PortOccupant> {
  return { name: (await describePortOccupant(engine, port)) ?? 'another program' };
}

/** Records what a failed start revealed. Returns whether planning again could now succeed. */
export async function recordObstacle(
  engine: Engine,
  error: unknown,
  { session, change }: Step,
  known: Obstacles,
): Promise<boolean> {
  if (!(error instanceof LaunchError)) return false;
  if (error.isOutOfDate) return true;
  const { busyPort, bar, lacks, isOfIpv6 } = error;
  const isOptional = session?.routes.some(
    ({ alsoIpv6, listen }) => alsoIpv6 && listen === (busyPort ?? listen),
  );
  if (isOfIpv6 && isOptional && !bar) {
    known.closedOnIpv6.add(busyPort ?? 0);
    return true;
  }
  if (busyPort && !known.busyPorts.has(busyPort)) {
    if (bar === PRIVILEGED) for (let port = 1; port < 1024; port++) known.busyPorts.set(port, bar);
    known.busyPorts.set(busyPort, bar ?? (await describeOccupant(engine, busyPort)));
    return true;
  }
  // A replica that cannot be diverted can still be stopped.
  const divertsByChoice =
    change &&
    newSidecarsOf(change).some(({ role }) => isInsideRole(role)) &&
    session?.routes.every(({ near }) => near !== 'inside');
  const hasFallback =
    divertsByChoice || session?.routes.some(({ relay }) => relay !== RELAYS[0].name);
  const required = session ? [requiredRelay(session.spec), ...intakeOf(session.spec).programs] : [];
  if (lacks && required.some((program) => program && lacks in program.needs)) return false;
  if (!lacks || known.missing.has(lacks) || !hasFallback) return false;
  known.missing.add(lacks);
  return true;
}

/**
 * For a dry run: tries to bind the plan's new host ports from this process. Returns whether it
 * found a busy one.
 */
export async function probeHostPorts(
  engine: Engine,
  plan: Plan,
  snapshot: Snapshot,
): Promise<boolean> {
  if (engine.remoteHost ?? ownContainerId()) return false;
  const { busyPorts, sessions } = snapshot;
  const known = busyPorts.size;
  const held = new Set(
    sessions
      .flatMap(({ routes, takenPorts }) => [...routes.map(hostPortOf), ...takenPorts])
      .map(({ port }) => port),
  );
  for (const step of plan) {
    const routes = step.change && listensOnHost(step.declaration.spec) ? step.session?.routes : [];
    for (const port of routes?.map(hostPortOf).filter((each) => !held.has(each.port)) ?? []) {
      const fault = await bindFault(port);
      if (fault === 'EADDRINUSE') {
        busyPorts.set(port.port, await describeOccupant(engine, port.port));
      }
      if (fault === 'EADDRNOTAVAIL') {
        step.error = new LaunchError([`${port.address}: address not available`]);
      }
    }
  }
  return busyPorts.size > known;
}

/**
 * Tests the new ports that Portside's own process is to listen on. Returns whether it found one that cannot be
 * bound.
 */
export async function probeLocalPorts(plan: Plan, { busyPorts }: Snapshot): Promise<boolean> {
  const known = busyPorts.size;
  const added = plan
    .flatMap(({ change, current }) => routesBesides(change?.session.routes ?? [], current?.routes))
    .filter(({ near }) => near === 'local');
  for (const port of added.map(hostPortOf)) {
    const fault = await listenFault(port, process.platform);
    if (fault === 'EADDRINUSE' || fault === 'EACCES') {
      busyPorts.set(port.port, { name: 'another program' });
    }
  }
  return busyPorts.size > known;
}
