import { kindOf } from '../../kinds';
import { PortsideError } from '../../model/errors';
import {
  hasExpired,
  isPlaceholder,
  routesBesides,
  type Health,
  type Session,
} from '../../model/session';
import type { Listing } from '../../model/snapshot';
import { fingerprint, sessionId, type Declaration, type SetOwner } from '../../model/spec';
import { healthOf, disconnectedSidecars, whyPlaceholderWaits } from './health';
import type { Change } from './operations';

/**
 * What a Plan does for one session. `compare` sets the first fields, and `decide` sets the rest.
 */
export interface Step {
  /** `check` becomes `mend` or `keep`, once the target has been looked at. */
  action: 'start' | 'replace' | 'mend' | 'check' | 'keep' | 'remove';
  declaration: Declaration;
  current?: Session;
  /** Why the session needs a repair. */
  cause?: string;
  /** The session had a stop mark when the step was planned. */
  isMarked?: boolean;
  /** Fail, rather than wait, if the target is not up. */
  mustStart?: boolean;

  /** The session as it will be. */
  session?: Session;
  change?: Change;
  waitsFor?: string;
  notes?: string[];
  error?: unknown;
  /** Steps run wave by wave, so that a port is freed before it is needed. */
  wave?: number;
  /** When sessions swap ports: the wave before which this session releases its own. */
  yieldsAt?: number;
  /** The ids of the sessions that have released their ports before this step runs. */
  yielded?: string[];
}

export type Plan = Step[];

/** Whether the target must be inspected to tell if the session needs a change. */
function needsCheck(session: Session, health: Health, listing: Listing): boolean {
  if (!isPlaceholder(session)) return session.spec.ports === 'auto' && health.state === 'ready';
  return (
    listing.networks.some(({ driver }) => driver === 'overlay') ||
    !whyPlaceholderWaits(session, listing)
  );
}

/** The steps that turn these sessions into the declared ones. Removals come first. */
export function compare(declared: Declaration[], sessions: Session[], listing: Listing): Step[] {
  const remaining = new Map(sessions.map((session) => [session.id, session]));
  const steps = declared.map((declaration): Step => {
    const current = remaining.get(sessionId(declaration));
    if (!current) return { action: 'start', declaration };
    remaining.delete(current.id);
    if (fingerprint(current) !== fingerprint(declaration)) {
      return { action: 'replace', declaration, current };
    }
    const health = healthOf(current, listing);
    const cause = health.reason ?? undefined;
    if (health.state === 'broken' || health.state === 'stopped') {
      return { action: 'mend', declaration, current, cause };
    }
    if (disconnectedSidecars(current, listing).length > 0) {
      return { action: 'mend', declaration, current, cause, waitsFor: cause };
    }
    if (needsCheck(current, health, listing)) return { action: 'check', declaration, current };
    return {
      action: 'keep',
      declaration,
      current,
      session: current,
      waitsFor: cause,
    };
  });
  const removals = [...remaining.values()].map((current): Step => ({
    action: 'remove',
    declaration: current,
    current,
  }));
  return [...removals, ...steps];
}

/** Whether a step only resets the lost connections of a session that waits for its target. */
export function isReset({ action, waitsFor }: Step): boolean {
  return action === 'mend' && Boolean(waitsFor);
}

/** Leaves out the repairs of sessions whose time is over. Only a user starts those again. */
export function withoutExpired(steps: Step[], { now }: Listing): Step[] {
  return steps.filter(
    ({ action, current }) => !(action === 'mend' && current && hasExpired(current, now)),
  );
}

/** A file neither removes nor replaces what another file of its set declared. */
export function protectOtherFiles(steps: Step[], owner: SetOwner): Step[] {
  return steps.flatMap((step): Step[] => {
    const { action, current } = step;
    const isAtStake = (action === 'remove' || action === 'replace') && current?.source === 'file';
    const other = isAtStake && current.set === owner.name && owner.otherFile(current);
    if (!other) return [step];
    const hint = 'Run `portside down` for that file, or give each file a `name` of its own.';
    const error = new PortsideError(
      `${other} has declared a session of this name`,
      hint,
      'CONFLICT',
    );
    return action === 'remove' ? [] : [{ ...step, error }];
  });
}

export function isUndecided({ action, error }: Step): boolean {
  return action !== 'keep' && action !== 'remove' && !error;
}

export function idOf({ declaration }: Step): string {
  return sessionId(declaration);
}

/**
 * Whether a session that discovers its ports takes a new one, which another session may have come to need since
 * the plan was made.
 */
export function takesNewPort({ declaration, current, change }: Step): boolean {
  if (!change || !kindOf(declaration.spec).discovery) return false;
  return routesBesides(change.session.routes, current?.routes).length > 0;
}
