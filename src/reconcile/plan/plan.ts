import { intakeOf } from '../../intakes';
import type { Splitter } from '../../intakes/intake';
import { kindOf } from '../../kinds';
import type { ResolvedSpec } from '../../kinds/kind';
import { exposes } from '../../kinds/neighbours/exposed';
import { NoPortsError } from '../../kinds/served-ports';
import { attachmentsOf } from '../../model/definition';
import { NotUpError, PortsideError, TakenError, UnknownNameError } from '../../model/errors';
import { isActive, isRunning, namespaceOwner, type NetworkAddress } from '../../model/inventory';
import {
  hasStarted,
  isOutdated,
  isPlaceholder,
  mayHaveRealPort,
  newSession,
  routesBesides,
  runningSidecars,
  type NewSidecar,
  type Route,
  type Session,
  type Sidecar,
} from '../../model/session';
import { hasSplitter, type Snapshot } from '../../model/snapshot';
import { fingerprint, isSameSpec } from '../../model/spec';
import { canFinishConnections, nearEndOnlyListens } from '../../relays';
import { resolveSpec } from '../../routing/resolve';
import { routeSession } from '../../routing/routes';
import { othersThat } from '../../routing/session-index';
import { isFarEnd, layOut, placeholder, sessionVolume } from '../../sidecar/layout';
import { digest, namesOf, unique } from '../../util/collections';
import {
  hasLostConnections,
  isStranded,
  lostDestination,
  sidecarFault,
  disconnectedSidecars,
} from './health';
import { idOf, isUndecided, type Change, type Plan, type Step } from './steps';

// Deciding is pure: the same steps and Snapshot give the same Plan.

/** Whether two sidecars do the same job, even if different releases wrote their scripts. */
function doesSameJob(sidecar: Sidecar, wanted: NewSidecar): boolean {
  const { place } = wanted.definition;
  const job = ({ session, routes, peers }: Sidecar | NewSidecar): string =>
    digest([{ ...session, certificate: null }, routes, peers]);
  const owner = place.type === 'container' ? place.id : undefined;
  return job(sidecar) === job(wanted) && namespaceOwner(sidecar.container) === owner;
}

/**
 * Keeps each healthy sidecar that is exactly what is wanted, so that its connections stay open. If
 * all are healthy, those of an earlier release stay too, and get its fixes only when the session is
 * next mended.
 */
export function planSidecars(
  wanted: NewSidecar[],
  existing: Sidecar[],
  isSound: (sidecar: Sidecar) => boolean,
): Pick<Change, 'create' | 'remove'> {
  const isWhole = existing.every(isSound);
  const matches = wanted.map((planned) =>
    existing.find(
      (sidecar) =>
        sidecar.role === planned.role &&
        isSound(sidecar) &&
        (sidecar.hash === planned.hash || (isWhole && doesSameJob(sidecar, planned))),
    ),
  );
  return {
    create: wanted.filter((_, index) => !matches[index]),
    remove: existing.filter((sidecar) => !matches.includes(sidecar)),
  };
}

/** Undefined when there is nothing to do. */
function changeTo(
  session: Session,
  wanted: NewSidecar[],
  { current, declaration }: Step,
  snapshot: Snapshot,
  stopContainers: string[] = [],
  allSplitters: Splitter[] = [],
): Change | undefined {
  const existing = current?.sidecars ?? [];
  const sidecars = planSidecars(
    wanted,
    existing,
    (each) => !sidecarFault(each, existing, snapshot),
  );
  // One that runs may be about to exit, so a new sidecar does not count on it.
  const splitters = allSplitters.filter(
    ({ place }) => sidecars.create.length > 0 || !hasSplitter(snapshot, place.id),
  );
  const disconnected = current ? disconnectedSidecars(current, snapshot) : [];
  const work = [sidecars.create, sidecars.remove, stopContainers, splitters, disconnected];
  if (work.every(({ length }) => length === 0)) return undefined;
  const mounted = existing.flatMap(({ container }) => namesOf(container.volumes));
  const keptNearEnds = existing.filter(
    (each) => !sidecars.remove.includes(each) && !isFarEnd(each) && nearEndOnlyListens(each.routes),
  );
  // A discovered port may have to move while the others stay, and the connections of all can go on.
  const keepsConnections =
    Boolean(kindOf(session.spec).discovery) && hasStarted(session) && isSameSpec(current, session);
  const mayFinish = (old: Sidecar): boolean =>
    isRunning(old.container) &&
    !hasLostConnections(old, snapshot) &&
    (keepsConnections
      ? canFinishConnections(old.routes)
      : keptNearEnds.length > 0 && nearEndOnlyListens(old.routes));
  const leave = sidecars.remove.filter((old) => isFarEnd(old) && mayFinish(old));
  const replaced = sidecars.remove.filter((old) => !leave.includes(old));
  const left = (current?.leaving ?? []).filter((old) => !mayFinish(old));
  const isMoved = ({ session: old }: Sidecar): boolean =>
    fingerprint(old) !== fingerprint(session) || old.destination !== session.destination;
  return {
    session,
    stopContainers,
    secrets: declaration.secrets,
    create: sidecars.create,
    splitters,
    remove: [...replaced, ...left],
    leave,
    outdate: keptNearEnds.filter((nearEnd) => !isOutdated(nearEnd) && isMoved(nearEnd)),
    displaced: replaced
      .filter((old) => isActive(old.container) && !isStranded(old, snapshot))
      .map(({ container }) => container.id),
    disconnected: disconnected.map(({ container }) => container.id),
    restartContainers: {
      stopped: (current?.stopped ?? []).filter((name) => !session.stopped.includes(name)),
      attachments: current?.attachments ?? [],
      addresses: current?.addresses,
    },
    inTheWay: [],
    reserved: [],
    volume: {
      exists: mounted.includes(sessionVolume(session.id)),
      needed: wanted.some(({ definition }) => definition.mounts?.length),
    },
  };
}

const otherConnections = othersThat(({ spec }) => spec.neighbours !== undefined);

function sessionsInTheWay(session: Session, resolved: ResolvedSpec): string[] {
  const { current } = resolved;
  // No connection takes a port back from a session that is only being mended.
  const hasItsPorts =
    isSameSpec(current, session) && routesBesides(session.routes, current.routes).length === 0;
  if (hasItsPorts) return [];
  const isInTheWay = (route: Route): boolean =>
    mayHaveRealPort(route) && exposes(session, route, resolved.snapshot.containers);
  return otherConnections(resolved)
    .filter(({ origin, routes }) => !origin.remoteMachine && routes.some(isInTheWay))
    .map(({ id }) => id);
}

/** Stops the sidecars of a waiting session that have lost their network. They stay, as its record. */
function stopDisconnected(session: Session, snapshot: Snapshot): Change | undefined {
  const disconnected = disconnectedSidecars(session, snapshot);
  if (disconnected.length === 0) return undefined;
  // A near end with no far end would take clients, and never answer them.
  const roles = disconnected.filter(isFarEnd).flatMap(({ peers }) => peers);
  const partners = runningSidecars([session]).filter(({ role }) => roles.includes(role));
  return {
    session,
    disconnected: unique([...disconnected, ...partners]).map(({ container }) => container.id),
    displaced: [],
    create: [],
    splitters: [],
    remove: [],
    leave: [],
    outdate: [],
    stopContainers: [],
    restartContainers: { stopped: [], attachments: [] },
    inTheWay: [],
    reserved: [],
    volume: { exists: false, needed: false },
  };
}

/**
 * A new session may wait for a container that does not exist yet. In a replacement, an unknown name
 * is more likely a typing mistake, and fails.
 */
function mayWait({ declaration, current, mustStart }: Step, error: unknown): error is NotUpError {
  const isRepointed = (['target', 'to', 'network'] as const).some(
    (key) => declaration.spec[key] !== current?.spec[key],
  );
  const isUsersChange = isRepointed && !declaration.origin.followsService;
  const isSlip =
    error instanceof UnknownNameError && current && !isPlaceholder(current) && isUsersChange;
  return error instanceof NotUpError && !mustStart && !isSlip;
}

function decideStep(step: Step, snapshot: Snapshot, others: Session[]): Step {
  const { declaration, current } = step;
  try {
    if (
      snapshot.isUnattended &&
      isSameSpec(current, declaration) &&
      current.sidecars.every(isOutdated)
    ) {
      throw new PortsideError(lostDestination(current));
    }
    const resolved = resolveSpec(declaration, snapshot, others, current);
    const { session, inside, notes } = routeSession(resolved);
    const wanted = layOut(resolved, session, inside);
    const stopping = namesOf(resolved.target.stopping);
    const change = changeTo(
      session,
      wanted,
      step,
      snapshot,
      stopping,
      intakeOf(session.spec).splitters?.(resolved),
    );
    if (change) change.inTheWay = sessionsInTheWay(session, resolved);
    return { ...step, session, notes, change, waitsFor: undefined };
  } catch (error) {
    if (!mayWait(step, error)) return { ...step, error };
    const near = error instanceof UnknownNameError ? error.nearMatch : undefined;
    const waitsFor = near ? `${error.message}. ${near}` : error.message;
    // A running session keeps its ports and routes until the target returns.
    if (isSameSpec(current, declaration) && !(error instanceof NoPortsError)) {
      const change = stopDisconnected(current, snapshot);
      return { ...step, waitsFor, change, session: change && current };
    }
    const session = newSession(declaration);
    return {
      ...step,
      session,
      waitsFor,
      change: changeTo(session, [placeholder(session)], step, snapshot),
    };
  }
}

function withFinalAction(step: Step): Step {
  if (isUndecided(step) && !step.change) return { ...step, action: 'keep', session: step.current };
  return step.action === 'check' ? { ...step, action: 'mend' } : step;
}

/** `kept` has the addresses of all sessions that there will be, since one of the same plan may free one at any moment. */
function withReservedAddresses(step: Step, kept: NetworkAddress[]): Step {
  const { change } = step;
  if (!change) return step;
  const joined = change.create
    .flatMap(({ definition }) => attachmentsOf(definition.place))
    .map(({ network }) => network);
  const reserved = kept.filter(({ network }) => joined.includes(network));
  return { ...step, change: { ...change, reserved } };
}

function blockerOf({ error }: Step): string {
  return (error instanceof TakenError && error.bySession) || '';
}

/**
 * Turns steps into a plan. A step that needs a port or a name of another session in the plan is
 * decided again in the next wave, after that one has changed.
 */
export function decide(steps: Step[], snapshot: Snapshot, mayTrade: boolean = true): Plan {
  const plan = new Map(steps.map((step) => [idOf(step), step]));
  const held = new Map(
    snapshot.sessions.flatMap((each) =>
      plan.get(each.id)?.action === 'remove' ? [] : [[each.id, each]],
    ),
  );
  let pending = new Map([...plan].filter(([, step]) => isUndecided(step)));
  for (let wave = 1; pending.size > 0; wave++) {
    const moved: Session[] = [];
    const blocked = new Map<string, Step>();
    for (const [id, step] of pending) {
      const result = decideStep(
        step,
        snapshot,
        [...held.values(), ...moved].filter((other) => other.id !== id),
      );
      plan.set(id, { ...result, wave });
      if (result.session) moved.push(result.session);
      if (pending.has(blockerOf(result))) blocked.set(id, step);
    }
    for (const session of moved) held.set(session.id, session);
    if (blocked.size === pending.size) {
      // Every step waits for another, so they form a cycle, as when two sessions swap ports. One of
      // them releases its ports first.
      const id = [...blocked.keys()].reduce((at) => blockerOf(plan.get(at) as Step));
      if (!mayTrade || !held.delete(id)) break;
      blocked.set(id, { ...(blocked.get(id) as Step), yieldsAt: wave + 1 });
    }
    pending = blocked;
  }
  const kept = [...held.values()].flatMap(({ addresses = [], origin }) => [
    ...addresses,
    ...(origin.serviceAddresses ?? []),
  ]);
  const result = [...plan.values()].map((step) =>
    withFinalAction(withReservedAddresses(step, kept)),
  );
  return result.some(({ yieldsAt, error }) => yieldsAt && error)
    ? decide(steps, snapshot, false)
    : result;
}
