import { intakeOf } from '../../intakes';
import { hostsOf, kindOf, listensOnHost } from '../../kinds';
import { messageWithHint } from '../../model/errors';
import {
  answersTo,
  isActive,
  isRunning,
  namespaceOwner,
  removalNote,
  type Container,
  type ContainerDetails,
} from '../../model/inventory';
import {
  containersOf,
  nearTarget,
  parseTarget,
  type DestinationName,
  type Match,
} from '../../model/names';
import { shortName } from '../../model/references';
import {
  insideRole,
  isNetworkFarEndRole,
  isNetworkNearEndRole,
  PLACEHOLDER,
} from '../../model/roles';
import {
  hasExpired,
  isOutdated,
  isPlaceholder,
  type Health,
  type Session,
  type Sidecar,
} from '../../model/session';
import {
  detailsOf,
  networksNamed,
  sessionsNamed,
  otherContainersNamed,
  type Listing,
} from '../../model/snapshot';
import { requiredRelay } from '../../relays';
import { matchNames, writtenDestination } from '../../routing/matches';
import {
  callsStandIn,
  findStandIn,
  followsCallers,
  hasLostStandIn,
  isDestinationRunning,
} from '../../routing/stand-ins';
import { isFarEnd } from '../../sidecar/layout';
import { describeLink, hasLink } from '../../transports';
import { namesOf } from '../../util/collections';
import { formatList } from '../../util/text';

/**
 * Whether `guest` is left in a dead network namespace: either container is not running, or `owner` has restarted
 * since.
 */
export function hasOutlivedOwner(guest?: ContainerDetails, owner?: ContainerDetails): boolean {
  return !owner?.pid || !guest?.pid || owner.startedAt > guest.startedAt;
}

/** Whether the container that a sidecar joined has stopped or restarted. Docker still calls such a sidecar "Up". */
export function isStranded({ container }: Sidecar, { details }: Listing): boolean {
  const owner = namespaceOwner(container);
  return owner !== undefined && hasOutlivedOwner(details.get(container.id), details.get(owner));
}

/**
 * Whether a running sidecar has lost its network, so that its connections lead nowhere. The far end of a hop is
 * exempt: it calls only its own container, which has closed those connections, and it stays for the clients that
 * wait. A hop that follows callers is not exempt, since a redirect's relay may have its calls.
 */
export function hasLostConnections(sidecar: Sidecar, listing: Listing): boolean {
  const isHop =
    isFarEnd(sidecar) &&
    sidecar.routes.every(
      ({ far, neighbour, asCaller }) => far === 'container' && !neighbour && !asCaller,
    );
  return isRunning(sidecar.container) && isStranded(sidecar, listing) && !isHop;
}

/** The sidecars that must be stopped, so that their connections are reset. */
export function disconnectedSidecars(session: Session, listing: Listing): Sidecar[] {
  const { sidecars, leaving = [] } = session;
  const isAstray = ({ container, routes }: Sidecar): boolean =>
    isRunning(container) && routes.some(callsStandIn) && hasLostStandIn(session, listing);
  return [...sidecars, ...leaving].filter(
    (each) => hasLostConnections(each, listing) || isAstray(each),
  );
}

export function sidecarFault(
  sidecar: Sidecar,
  all: Sidecar[],
  listing: Listing,
): string | undefined {
  const { container, role, session, routes } = sidecar;
  const { name, state, networks } = container;
  const hasTwin = all.some((other) => other !== sidecar && other.role === role);
  // Of two sidecars in one role, either may own the socket.
  const twinned = hasTwin ? 'a change to it was cut short' : undefined;
  if (role === PLACEHOLDER) return twinned;
  if (!isRunning(container)) {
    return `its sidecar ${name} ${state === 'created' ? 'never started' : `is ${state}`}`;
  }
  if (isStranded(sidecar, listing)) {
    return 'the target was restarted or replaced, and the sidecar is left in its old network namespace';
  }
  const isOnNetworks = isFarEnd(sidecar)
    ? isNetworkFarEndRole(role) || routes.every(({ far }) => far === 'network')
    : isNetworkNearEndRole(role);
  const joined = isOnNetworks ? session.attachments : [];
  const lost = joined.find(({ network }) => !(network in networks));
  if (lost) return `its sidecar is no longer on the network ${lost.network}`;
  return twinned ?? listing.relayFaults.get(container.id);
}

function whyNotRunning(name: string, containers: Container[]): string | undefined {
  if (containers.some(isRunning)) return undefined;
  if (containers.length === 0) return `${name} does not exist`;
  return `${name} is ${containers.some(({ state }) => state === 'paused') ? 'paused' : 'not running'}`;
}

/** The containers that must run for traffic to flow, as explicit TARGETs. */
export function dependencies({ spec, target, destination }: Session): string[] {
  return [kindOf(spec).listens === 'target' ? target : null, destination].filter(
    (reference) => reference !== null,
  );
}

function whyWaiting(session: Session, listing: Listing): string | undefined {
  const { containers, swarmServices } = listing;
  const standIns = kindOf(session.spec).standIns?.(session.target, listing) ?? [];
  if (standIns.length > 0 || findStandIn(session, listing)) return undefined;
  const reasons = dependencies(session).map((reference) => {
    const name = shortName(reference);
    if (!reference.startsWith('swarm/')) {
      return whyNotRunning(name, containersOf(containers, reference));
    }
    const isDown = swarmServices?.every((each) => each.name !== name || !each.runningTasks);
    return isDown ? `${name} has no running task` : undefined;
  });
  return reasons.find(Boolean);
}

/** Why a session that has never started still cannot start. */
export function whyPlaceholderWaits(session: Session, listing: Listing): string | undefined {
  const awaits = (
    name: DestinationName | undefined,
    match: Match | undefined,
  ): string | undefined => {
    if (match) return whyNotRunning(shortName(match.reference), match.containers);
    if (!name || !('name' in name)) return undefined;
    const near = nearTarget(listing.containers, name);
    return `${name.name} does not exist${near ? `. ${near}` : ''}`;
  };
  try {
    const { spec } = session;
    const { target, destination } = matchNames(session, listing);
    kindOf(spec).requireNames?.(session, listing);
    const needsTarget = kindOf(spec).listens === 'target';
    return (
      (needsTarget ? awaits(parseTarget(spec.target ?? ''), target) : undefined) ??
      awaits(writtenDestination(spec), destination)
    );
  } catch (error) {
    return messageWithHint(error);
  }
}

function placeholderHealth(session: Session, listing: Listing): Health {
  const name = shortName(session.spec.target ?? 'a neighbour');
  const reason =
    whyPlaceholderWaits(session, listing) ??
    (kindOf(session.spec).listens === 'network'
      ? `it has not found ${name} or its network yet`
      : undefined) ??
    (Array.isArray(session.spec.ports)
      ? undefined
      : `it has not seen ${name} listen on a port yet`);
  if (reason) return { state: 'waiting', reason };
  return { state: 'broken', reason: 'its target is up now, but the session has not been started' };
}

/** The running containers in whose namespaces a session listens. */
function divertedContainers(session: Session, listing: Listing): Container[] {
  return hostsOf(session, listing).filter(isActive);
}

export function lostDestination({ source }: Session): string {
  const remedy = source === 'cli' ? '`portside retarget`' : 'starting it anew';
  return `the sidecar that knew its present destination was removed; ${remedy} gives it one again`;
}

function layoutFault(session: Session, listing: Listing): string | undefined {
  const { sidecars, destination } = session;
  const roles = new Set(sidecars.map(({ role }) => role));
  if (sidecars.every(isOutdated)) return lostDestination(session);
  const missing = sidecars.flatMap(({ peers }) => peers).find((role) => !roles.has(role));
  if (missing) return `its ${missing} sidecar was removed`;
  const uncovered = divertedContainers(session, listing).find(
    ({ name }) => !roles.has(insideRole(name)),
  );
  const lack = session.spec.to ? 'is not redirected' : 'has no sidecar';
  if (uncovered) return `${uncovered.name} ${lack}`;
  const reached = containersOf(listing.containers, destination).map(({ id }) => id);
  const isAstray = sidecars.some((sidecar) => {
    const owner = namespaceOwner(sidecar.container);
    const isHop = sidecar.routes.every(({ far }) => far !== 'inside');
    return owner && isFarEnd(sidecar) && isHop && !reached.includes(owner);
  });
  return isAstray
    ? `its far end is in a container that is no longer ${shortName(destination ?? '')}`
    : undefined;
}

/** The networks on which a session calls or takes a name. */
export function networksOfNames(session: Session, listing: Listing): string[] {
  const { routes, attachments } = session;
  const usesNames =
    attachments.some(({ aliases }) => aliases.length > 0) ||
    routes.some(({ via }) => via.type === 'name');
  const inside = divertedContainers(session, listing).flatMap(({ networks }) =>
    Object.keys(networks),
  );
  return usesNames ? [...attachments.map(({ network }) => network), ...inside] : [];
}

export function isSharedRunning(name: string, { managed }: Listing): boolean {
  return managed.some((each) => each.name === name && isRunning(each));
}

function sharedFault(session: Session, listing: Listing): string | undefined {
  const { shared } = requiredRelay(session.spec) ?? {};
  const name = shared?.name(session);
  return shared && name && !isSharedRunning(name, listing)
    ? `its ${shared.what} is not running`
    : undefined;
}

function standInFault(session: Session, listing: Listing): string | undefined {
  const name = shortName(session.destination ?? '');
  if (hasLostStandIn(session, listing)) return `the alias of ${name} that it leads to has ended`;
  const isLeftOut =
    followsCallers(session) &&
    !isDestinationRunning(session, listing) &&
    !session.routes.some(callsStandIn);
  return isLeftOut ? `an alias stands in for ${name}, and it does not lead there yet` : undefined;
}

function nameFault(session: Session, listing: Listing): string | undefined {
  if (session.routes.some(callsStandIn)) return undefined;
  const [name] = session.routes.flatMap(({ via }) => (via.type === 'name' ? via.name : []));
  if (!name) return undefined;
  const networks = networksOfNames(session, listing);
  const meant = detailsOf(listing, containersOf(listing.containers, session.destination));
  const usable = networksNamed(listing, networks)
    .filter(({ isolating, routed }) => !isolating && !(routed && listensOnHost(session.spec)))
    .map((network) => network.name);
  if (!meant.some((container) => isActive(container) && answersTo(container, name, usable))) {
    return `${name} is no longer in reach on the sidecar's network`;
  }
  const stranger =
    otherContainersNamed(listing, name, networks, meant).find(isActive) ??
    sessionsNamed(listing.sessions, name, networks, meant)[0];
  return stranger && `${stranger.name} answers to ${name} too, so connections reach either one`;
}

function stateOf(session: Session, listing: Listing): Health {
  const { spec, sidecars } = session;
  if (listing.orphans.has(session.id)) {
    const link = describeLink(session);
    const reason = link ? `its ${link} is gone` : 'the command that it belongs to was killed';
    return { state: 'broken', reason };
  }
  if (hasExpired(session, listing.now)) return { state: 'stopped', reason: 'its time is over' };
  if (isPlaceholder(session)) return placeholderHealth(session, listing);
  const waitsFor = whyWaiting(session, listing);
  if (waitsFor) return { state: 'waiting', reason: waitsFor };
  const fault =
    standInFault(session, listing) ??
    sidecars.map((sidecar) => sidecarFault(sidecar, sidecars, listing)).find(Boolean) ??
    layoutFault(session, listing) ??
    sharedFault(session, listing) ??
    kindOf(spec).whyBroken?.(session, listing) ??
    intakeOf(spec).whyBroken?.(session, listing) ??
    nameFault(session, listing);
  if (fault) return { state: 'broken', reason: fault };
  const reason = listing.interruptions.get(session.id);
  return reason ? { state: 'waiting', reason } : { state: 'ready', reason: null };
}

/** Returns a session's state, with the reason. The listing comes from `withHealth`. */
export function healthOf(session: Session, listing: Listing): Health {
  const removed = session.stopped.filter((name) => !namesOf(listing.containers).includes(name));
  const health = stateOf(session, listing);
  if (removed.length === 0) return health;
  return { ...health, warning: removalNote(formatList(removed), session.target) };
}

/** Whether a session needs the keeper, because an ordinary restart or a killed command could break it. */
export function needsKeeping(session: Session): boolean {
  const { spec, routes, origin } = session;
  // The process at the end of a link repairs its sessions, so the keeper only has to clean up after a kill.
  if (hasLink(session)) return origin.attached === true;
  const isInAnother = routes.some(({ near, far }) => near === 'inside' || far === 'container');
  const changes = isPlaceholder(session) || spec.ports === 'auto' || origin.attached === true;
  return (
    isInAnother ||
    changes ||
    followsCallers(session) ||
    (kindOf(spec).needsKeeping?.(session) ?? false)
  );
}
