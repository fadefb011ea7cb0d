// How the steps of a plan are shown to users.
import type { SpecChange, StepInfo } from '../../model/api';
import { messageWithHint } from '../../model/errors';
import { newSession } from '../../model/session';
import { fingerprint, TLS_FILES, type Declaration, type Spec } from '../../model/spec';
import { unique } from '../../util/collections';
import { describeOperations } from '../plan/operations';
import type { Step } from '../plan/steps';
import { toSessionInfo } from './info';

export const PAST_TENSE: Record<Step['action'], string> = {
  start: 'started',
  replace: 'replaced',
  mend: 'mended',
  check: 'mended',
  keep: 'unchanged',
  remove: 'removed',
};

export function toStepInfo({ declaration, action, session, waitsFor, error }: Step): StepInfo {
  return {
    name: declaration.name,
    action: action === 'check' ? 'mend' : action,
    error: error ? messageWithHint(error) : null,
    session: session
      ? toSessionInfo(session, waitsFor ? { state: 'waiting', reason: waitsFor } : undefined)
      : null,
  };
}

/**
 * Returns a key's value as text. Only a file's keys can differ here, and each is a string, a list of strings, or
 * true.
 */
function textOf(spec: Spec, key: keyof Spec): string | null {
  const value = spec[key] as string | string[] | true | undefined;
  return value === undefined ? null : [value].flat().join(', ');
}

/** The keys whose values mean something else now, however they are spelt. */
function changesBetween(before: Declaration, after: Declaration): SpecChange[] {
  const keys = unique([...Object.keys(before.spec), ...Object.keys(after.spec)]) as (keyof Spec)[];
  const matters = (key: keyof Spec): boolean =>
    fingerprint({ ...before, spec: { ...before.spec, [key]: after.spec[key] } }) !==
    fingerprint(before);
  const isFile = (key: string): boolean => TLS_FILES.some((each) => each === key);
  const hasOtherSecrets = before.secretsDigest !== after.secretsDigest;
  return keys
    .map((key) => ({ key, from: textOf(before.spec, key), to: textOf(after.spec, key) }))
    .filter(({ key, from, to }) => (isFile(key) ? hasOtherSecrets && from !== to : matters(key)));
}

function reasonFor({ action, declaration, current, cause }: Step): string | undefined {
  if (action === 'remove') return 'it is no longer in the file';
  if (action === 'mend') return cause ?? 'its target has changed';
  if (action !== 'replace') return undefined;
  const isSameText = current && changesBetween(current, declaration).length === 0;
  return isSameText ? 'a certificate or a key has changed' : 'its entry has changed';
}

/** Describes a step that was only planned. Its session does not run yet, and so is given as `planned`. */
export function toPlannedStepInfo(step: Step): StepInfo {
  const { action, declaration, current, session, change } = step;
  const shown = action === 'remove' ? current : (session ?? newSession(declaration));
  const reason = reasonFor(step);
  return {
    ...toStepInfo({ ...step, session: undefined }),
    planned: toStepInfo({ ...step, session: shown }).session ?? undefined,
    ...(reason && { reason }),
    ...(change && { operations: describeOperations(change) }),
    ...(action === 'replace' && current && { changes: changesBetween(current, declaration) }),
  };
}
