import { withLock } from '../engine/locks';
import type { Session } from '../model/session';
import { fingerprint, sessionId, type Identity } from '../model/spec';
import type { Context } from './context';
import { converge, wouldChange } from './converge';
import { findStopMark } from './marks';
import { observeSession, remember, type World } from './observe';
import type { Step } from './plan';
import { stopSession } from './stop';

export interface Result {
  identity: Identity;
  action: Exclude<Step['action'], 'check'>;
  session?: Session;
  waitsFor?: string;
  notes?: string[];
  error?: unknown;
}

export function identityOf(step: Step): Identity {
  return step.action === 'remove' ? step.observed.session : step.declaration;
}

/** A controller's plan may be older than a user's stop or change, which must stand. */
async function isOutdated(
  context: Context,
  step: Step,
  current: Session | undefined,
): Promise<boolean> {
  if (!context.byController) return false;
  if (step.action === 'start')
    return Boolean(await findStopMark(context.engine, sessionId(step.declaration)));
  return !current || fingerprint(current) !== fingerprint(step.observed.session);
}

async function carryOut(
  context: Context,
  world: World,
  step: Step,
): Promise<Omit<Result, 'identity'>> {
  const id = sessionId(identityOf(step));
  if (step.action === 'remove') {
    if (!context.isRehearsal) await stopSession(context, id, false);
    remember(world, id, undefined);
    return { action: 'remove' };
  }
  const { declaration } = step;
  if (step.action !== 'start' && step.refusal) throw step.refusal;
  if (step.action === 'keep' || step.action === 'check') {
    const { session, health } = step.observed;
    const stays =
      step.action === 'keep' ||
      !(await wouldChange(context, { declaration, world, current: session, mayWait: true }));
    if (stays) return { action: 'keep', session, waitsFor: health.reason ?? undefined };
  }
  const change = async (): Promise<Omit<Result, 'identity'>> => {
    const current = await observeSession(context.engine, id);
    if (await isOutdated(context, step, current)) return { action: 'keep', session: current };
    const { changed, ...outcome } = await converge(context, {
      declaration,
      world,
      current,
      mayWait: true,
    });
    return {
      ...outcome,
      action: !changed ? 'keep' : step.action === 'check' ? 'mend' : step.action,
    };
  };
  return context.isRehearsal ? change() : withLock(context, id, change);
}

/** Never throws: one session's failure is its own. */
export async function runStep(context: Context, world: World, step: Step): Promise<Result> {
  const identity = identityOf(step);
  try {
    context.signal.throwIfAborted();
    return { identity, ...(await carryOut(context, world, step)) };
  } catch (error) {
    return { identity, action: step.action === 'check' ? 'mend' : step.action, error };
  }
}
