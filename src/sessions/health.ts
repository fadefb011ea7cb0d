import { explain } from '../model/errors';
import {
  answersTo,
  isActive,
  isRunning,
  namespaceOwner,
  type Container,
  type ContainerDetails,
} from '../model/inventory';
import { containersOf, findTarget, nearTarget, searchFor, shortName } from '../model/lookup';
import {
  isPlaceholder,
  nameCalled,
  PLACEHOLDER,
  type Health,
  type Session,
  type Sidecar,
} from '../model/session';
import { listensOnHost } from '../model/spec';
import { parseDestination, parseTarget } from '../model/targets';
import { strangerAnswering } from '../sidecar/names';
import type { World } from './observe';
import type { Vitals } from './vitals';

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
  return vitals.relayFaults.get(container.id);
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
export function placeholderAwaits(session: Session, { containers }: World): string | undefined {
  const { kind, target, to } = session.spec;
  const awaits = (text: string | undefined, mustExist: boolean): string | undefined => {
    if (!text) return undefined;
    const wanted = parseTarget(text);
    const match = findTarget(containers, wanted, searchFor(containers, session));
    if (match) return absence(wanted.name, match.containers);
    const near = nearTarget(containers, wanted);
    return mustExist ? `${wanted.name} does not exist${near ? `. ${near}` : ''}` : undefined;
  };
  try {
    const isName = to && /^[\w/.-]+$/.test(to) && parseDestination(to).type !== 'host';
    return (
      awaits(kind === 'alias' ? undefined : target, true) ??
      awaits(isName ? to : undefined, to?.includes('/') ?? false)
    );
  } catch (error) {
    return explain(error);
  }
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
  const { spec, sidecars, subject, destination } = session;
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
  const reached = containersOf(world.containers, destination).map(({ id }) => id);
  const isAstray = sidecars.some(({ role, container }) => {
    const owner = namespaceOwner(container);
    return owner && role.startsWith('back') && !reached.includes(owner);
  });
  return isAstray
    ? `its far end is in a container that is no longer ${shortName(destination ?? '')}`
    : undefined;
}

/** The networks on which a session calls or takes a name. */
export function networksOfNames(session: Session, world: World): string[] {
  const { spec, subject, links, attachments } = session;
  if (spec.kind !== 'alias' && !links.some((link) => nameCalled(session, link))) return [];
  return spec.kind === 'redirect'
    ? containersOf(world.containers, subject)
        .filter(isActive)
        .flatMap(({ networks }) => Object.keys(networks))
    : attachments.map(({ network }) => network);
}

function nameFault(session: Session, world: World, all: ContainerDetails[]): string | undefined {
  const { spec, subject, destination, links, id } = session;
  const networks = networksOfNames(session, world);
  const neighbours = all.filter(isActive);
  const own = shortName(spec.target ?? '');
  const isNewName = spec.kind === 'alias' && containersOf(world.containers, subject).length === 0;
  const sharer = isNewName && neighbours.find((other) => answersTo(other, own, networks));
  if (sharer) return `${sharer.name} answers to ${own} too, so callers reach either one`;

  const name = links.map((link) => nameCalled(session, link)).find(Boolean);
  if (!name) return undefined;
  const meant = containersOf(neighbours, destination);
  const usable = world.networks
    .filter(({ isolating, routed }) => !isolating && !(routed && listensOnHost(spec)))
    .flatMap((network) => (networks.includes(network.name) ? network.name : []));
  if (!meant.some((container) => answersTo(container, name, usable)))
    return `${name} is no longer in reach on the sidecar's network`;
  const otherSessions = world.sessions.filter((other) => other.id !== id);
  const stranger = strangerAnswering(name, networks, meant, { neighbours, otherSessions });
  return stranger && `${stranger} answers to ${name} too, so connections reach either one`;
}

export function assess(
  session: Session,
  world: World,
  vitals: Vitals,
  neighbours: ContainerDetails[],
): Health {
  if (isPlaceholder(session)) return placeholderHealth(session, world);
  const waitsFor = awaited(session, world, vitals);
  if (waitsFor) return { state: 'waiting', reason: waitsFor };
  const fault =
    session.sidecars.map((sidecar) => sidecarFault(sidecar, vitals)).find(Boolean) ??
    wiringFault(session, world) ??
    nameFault(session, world, neighbours);
  return fault ? { state: 'broken', reason: fault } : { state: 'ready', reason: null };
}
