import { UnknownNameError } from '../model/errors';
import { findTarget, nearTarget, searchFor, unknownTarget } from '../model/lookup';
import { isPlaceholder, type Session } from '../model/session';
import type { Declaration } from '../model/spec';
import { parseTarget } from '../model/targets';
import { quote } from '../model/text';
import type { Facts } from '../sidecar/facts';

// A new session may name what does not exist yet. In a replacement that is more likely a slip, and
// the session that works must outlast it.

export function namesSomethingElse({ spec }: Declaration, current: Session | undefined): boolean {
  if (!current || isPlaceholder(current)) return false;
  return (['target', 'to', 'network'] as const).some((key) => spec[key] !== current.spec[key]);
}

/** An alias takes any name, and any word may be a host's, so these fail nowhere else. */
export function refuseSlips(declaration: Declaration, facts: Facts, current: Session): void {
  const { spec } = declaration;
  const { containers, end, subject } = facts;
  if (spec.kind === 'alias' && spec.target !== current.spec.target && !subject?.replicas[0]) {
    const target = parseTarget(spec.target ?? '');
    const isNewName = spec.network && current.stopped.length === 0;
    if (!isNewName && !findTarget(containers, target, searchFor(containers, declaration)))
      throw unknownTarget(containers, target);
  }
  if (end.type !== 'address' || end.network || end.host.includes('.') || !current.destination)
    return;
  const near = nearTarget(containers, { type: 'any', name: end.host });
  if (!near) return;
  throw new UnknownNameError(
    `there is no container or service named ${quote(end.host)}`,
    `${near} For a host of that name, write ${quote(`${end.host}.`)}.`,
    '',
  );
}
