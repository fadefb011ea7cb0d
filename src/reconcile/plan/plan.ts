import { intakeOf } from '../../intakes';
import type { ResolvedSpec } from '../../kinds/kind';
import { exposes } from '../../kinds/neighbours/exposed';
import { NoPortsError } from '../../kinds/served-ports';
import { NotUpError, PortsideError, TakenError, UnknownNameError } from '../../model/errors';
import type { NetworkAddress } from '../../model/inventory';
import {
  hasStarted,
  isOutdated,
  mayHaveRealPort,
  newSession,
  routesBesides,
  type Route,
  type Session,
} from '../../model/session';
import type { Listing, Snapshot } from '../../model/snapshot';
import { isSameSpec } from '../../model/spec';
import { requiredRelay } from '../../relays';
import { resolveSpec } from '../../routing/resolve';
import { routeSession } from '../../routing/routes';
import { othersThat } from '../../routing/session-index';
import { layOut, placeholder } from '../../sidecar/layout';
import { namesOf } from '../../util/collections';
import { differenceTo, stopDisconnected, type Difference } from './difference';
import { lostDestination } from './health';
import type { Shared } from './operations';
import { putInOrder } from './order';
import { idOf, isUndecided, type Plan, type Step } from './steps';

// Deciding is pure: the same steps and Snapshot give the same Plan.

/** A step whose operations are yet to be put in order, which needs all other steps decided. */
interface Draft extends Step {
  difference?: Difference;
  inTheWay?: string[];
}

const otherConnections = othersThat(({ spec }) => spec.neighbours !== undefined);

function sessionsInTheWay(session: Session, resolved: ResolvedSpec): string[] {
  const { current } = resolved;
  // No connection takes a port back from a session that is only being repaired.
  const hasItsPorts =
    isSameSpec(current, session) && routesBesides(session.routes, current.routes).length === 0;
  if (hasItsPorts) return [];
  const isInTheWay = (route: Route): boolean =>
    mayHaveRealPort(route) && exposes(session, route, resolved.snapshot.containers);
  return otherConnections(resolved)
    .filter(({ origin, routes }) => !origin.remoteMachine && routes.some(isInTheWay))
    .map(({ id }) => id);
}

/**
 * Whether a step may wait for its target instead of failing. A new session may wait for a container that does
 * not exist yet. In a replacement, an unknown name is more likely a typo, and fails.
 */
function mayWait({ declaration, current, mustStart }: Step, error: unknown): error is NotUpError {
  const isRepointed = (['target', 'to', 'from', 'network'] as const).some(
    (key) => String(declaration.spec[key]) !== String(current?.spec[key]),
  );
  const isUsersChange = isRepointed && !declaration.spec.followsService;
  const isLikelyTypo = error instanceof UnknownNameError && hasStarted(current) && isUsersChange;
  return error instanceof NotUpError && !mustStart && !isLikelyTypo;
}

function sharedFor(resolved: ResolvedSpec, session: Session): Shared | undefined {
  const { shared } = requiredRelay(session.spec) ?? {};
  const name = shared?.name(session);
  return shared && name ? { name, definition: shared.definition(resolved, session) } : undefined;
}

function decideStep(step: Step, snapshot: Snapshot, others: Session[]): Draft {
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
    const splitters = intakeOf(session.spec).splitters?.(resolved);
    const shared = sharedFor(resolved, session);
    const difference = differenceTo(
      session,
      wanted,
      current,
      snapshot,
      stopping,
      splitters,
      shared,
    );
    const inTheWay = difference && sessionsInTheWay(session, resolved);
    return { ...step, session, notes, difference, inTheWay, waitsFor: undefined };
  } catch (error) {
    if (!mayWait(step, error)) return { ...step, error };
    const near = error instanceof UnknownNameError ? error.nearMatch : undefined;
    const waitsFor = near ? `${error.message}. ${near}` : error.message;
    // A running session keeps its ports and routes until the target returns.
    if (isSameSpec(current, declaration) && !(error instanceof NoPortsError)) {
      const difference = stopDisconnected(current, snapshot);
      return { ...step, waitsFor, difference, session: difference && current };
    }
    const session = newSession(declaration);
    return {
      ...step,
      session,
      waitsFor,
      difference: differenceTo(session, [placeholder(session)], current, snapshot),
    };
  }
}

function withFinalAction(step: Step): Step {
  if (isUndecided(step) && !step.change) return { ...step, action: 'keep', session: step.current };
  return step.action === 'check' ? { ...step, action: 'mend' } : step;
}

function causeOf({ declaration, current, cause, waitsFor }: Step): string {
  if (!current) return waitsFor ?? 'the session is new';
  if (!isSameSpec(current, declaration)) return 'the session has other settings';
  return cause ?? 'its target has changed';
}

/**
 * Turns a draft's Difference into its Change. `kept` has the saved addresses of all sessions that there will be,
 * since another step of the plan may free one at any moment.
 */
function withChange({ difference, inTheWay = [], ...step }: Draft, kept: NetworkAddress[]): Step {
  if (!difference) return step;
  const circumstances = { cause: causeOf(step), secrets: step.declaration.secrets, kept };
  const { session } = difference;
  return { ...step, change: { session, inTheWay, ...putInOrder(difference, circumstances) } };
}

/**
 * Plans steps that are `isReset`, from the listing alone. A Snapshot might find the target back, and the reset would
 * then wait for a whole repair to be planned and to get its turn.
 */
export function decideResets(steps: Step[], listing: Listing): Plan {
  return steps.map((step) => {
    const { current } = step;
    const difference = current && stopDisconnected(current, listing);
    return withChange({ ...step, session: current, difference }, []);
  });
}

function blockerOf({ error }: Step): string {
  return (error instanceof TakenError && error.bySession) || '';
}

/**
 * Turns steps into a plan. A step that needs a port or a name of another session in the plan is
 * decided again in the next wave, after that one has changed.
 */
export function decide(steps: Step[], snapshot: Snapshot, mayTrade: boolean = true): Plan {
  const plan = new Map<string, Draft>(steps.map((step) => [idOf(step), step]));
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
  const result = [...plan.values()].map((step) => withFinalAction(withChange(step, kept)));
  return result.some(({ yieldsAt, error }) => yieldsAt && error)
    ? decide(steps, snapshot, false)
    : result;
}
