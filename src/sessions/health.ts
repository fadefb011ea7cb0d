import { explain } from '../model/errors';
import { isActive, isRunning, type Container } from '../model/inventory';
import { containersOf, findTarget, shortName } from '../model/lookup';
import { PLACEHOLDER, type Health, type Session, type Sidecar } from '../model/session';
import { parseTarget } from '../model/targets';
import type { World } from './observe';
import { namespaceOwner, type Vitals } from './vitals';

/** Docker still calls such a sidecar "Up", but the namespace that it joined is no longer used. */
export function isStranded({ container }: Sidecar, { startedAt }: Vitals): boolean {
  const owner = namespaceOwner(container);
  if (!owner) return false;
  return (startedAt.get(owner) ?? Infinity) > (startedAt.get(container.id) ?? 0);
}

export function sidecarFault(sidecar: Sidecar, vitals: Vitals): string | undefined {
  const { container, role, session } = sidecar;
  if (role === PLACEHOLDER) return undefined;
  if (!isRunning(container)) {
    return `its sidecar ${container.name} ${container.state === 'created' ? 'never started' : `is ${container.state}`}`;
  }
  if (isStranded(sidecar, vitals)) {
    return 'the target was restarted or replaced, and the sidecar is left in its old network namespace';
  }
  const joined = /^front(-(tcp|udp)\d+)?$/.test(role) ? session.attachments : [];
  const lost = joined.find(({ network }) => !(network in container.networks));
  if (lost) return `its sidecar is no longer on the network ${lost.network}`;
  const report = vitals.downRelays.get(container.id);
  return report && `a relay is down: ${report}`;
}

/** A change that was cut short leaves two sidecars in one role, and either may own the socket. */
export function hasTwin(sidecar: Sidecar, all: Sidecar[]): boolean {
  return all.some((other) => other !== sidecar && other.role === sidecar.role);
}

function absence(name: string, containers: Container[]): string | undefined {
  if (containers.some(isRunning)) return undefined;
  if (containers.length === 0) return `${name} does not exist`;
  return `${name} is ${containers.some(({ state }) => state === 'paused') ? 'paused' : 'not running'}`;
}

/** The containers that must run for traffic to flow, as explicit TARGETs. */
export function dependencies({ spec, subject, destination }: Session): string[] {
  return [spec.kind === 'redirect' ? subject : null, destination].filter(
    (reference) => reference !== null,
  );
}

function awaited(session: Session, world: World, vitals: Vitals): string | undefined {
  const reasons = dependencies(session).map((reference) => {
    const name = shortName(reference);
    if (!reference.startsWith('swarm/'))
      return absence(name, containersOf(world.containers, reference));
    // Only a manager can tell.
    const service = vitals.swarmServices?.find((candidate) => candidate.name === name);
    return vitals.swarmServices && !service?.runningTasks
      ? `${name} has no running task`
      : undefined;
  });
  return reasons.find(Boolean);
}

/** Why a session that never started still cannot, judging by its spec. */
export function placeholderAwaits({ spec, set }: Session, world: World): string | undefined {
  const wanted = [
    spec.kind === 'alias' ? undefined : spec.target,
    spec.to?.includes('/') ? spec.to : undefined,
  ];
  try {
    return wanted
      .flatMap((text) => (text ? [parseTarget(text)] : []))
      .map((target) =>
        absence(
          target.name,
          findTarget(world.containers, target, { project: set })?.containers ?? [],
        ),
      )
      .find(Boolean);
  } catch (error) {
    return explain(error);
  }
}

export function isPlaceholder({ sidecars }: Session): boolean {
  return sidecars.every(({ role }) => role === PLACEHOLDER);
}

function placeholderHealth(session: Session, world: World): Health {
  const { kind, ports, target = '' } = session.spec;
  const reason = placeholderAwaits(session, world);
  if (reason) return { state: 'waiting', reason };
  if (kind === 'alias')
    return { state: 'waiting', reason: `it has not found ${shortName(target)} or its network yet` };
  if (!Array.isArray(ports))
    return {
      state: 'waiting',
      reason: `it has not seen ${shortName(target)} listen on a port yet`,
    };
  return { state: 'broken', reason: 'its target is up now, but the session has not been started' };
}

function wiringFault(session: Session, world: World): string | undefined {
  const { spec, sidecars, subject, destination, links } = session;
  const roles = new Set(sidecars.map(({ role }) => role));
  const replicas = containersOf(world.containers, subject).filter(isActive);
  const missing = sidecars.flatMap(({ peers }) => peers).find((role) => !roles.has(role));
  if (sidecars.some((sidecar) => hasTwin(sidecar, sidecars))) return 'a change to it was cut short';
  if (missing) return `its ${missing} sidecar was removed`;
  if (spec.kind === 'alias' && replicas[0]) {
    return `${replicas[0].name} is running again beside the alias, so callers reach either one`;
  }
  const uncovered = replicas.find(({ name }) => !roles.has(`in-${name}`));
  if (uncovered) return `${uncovered.name} is not redirected`;

  const byName = links.find(({ via }) => via?.endsWith('.'))?.via;
  if (!byName || !destination || destination.startsWith('swarm/')) return undefined;
  const reachable =
    spec.kind === 'redirect'
      ? replicas.flatMap(({ networks }) => Object.keys(networks))
      : session.attachments.map(({ network }) => network);
  const answers = containersOf(world.containers, destination).some(
    (container) =>
      isRunning(container) &&
      [container.name, shortName(destination)].includes(byName.slice(0, -1)) &&
      reachable.some((network) => network in container.networks),
  );
  return answers ? undefined : `${byName.slice(0, -1)} is no longer on the sidecar's network`;
}

export function assess(session: Session, world: World, vitals: Vitals): Health {
  if (isPlaceholder(session)) return placeholderHealth(session, world);
  const waitsFor = awaited(session, world, vitals);
  if (waitsFor) return { state: 'waiting', reason: waitsFor };
  const fault =
    session.sidecars.map((sidecar) => sidecarFault(sidecar, vitals)).find(Boolean) ??
    wiringFault(session, world);
  return fault ? { state: 'broken', reason: fault } : { state: 'ready', reason: null };
}
