import type { Health, Session, Sidecar } from '../model/session';
import { fingerprint, sessionId, type Declaration } from '../model/spec';
import type { Blueprint } from '../sidecar/layout';

export interface SidecarPlan {
  create: Blueprint[];
  remove: Sidecar[];
}

/** Keeps each sound sidecar that is exactly what is wanted, and with it its open connections. */
export function planSidecars(
  wanted: Blueprint[],
  existing: Sidecar[],
  isSound: (sidecar: Sidecar) => boolean,
): SidecarPlan {
  const matches = wanted.map(({ role, hash }) =>
    existing.find((sidecar) => sidecar.role === role && sidecar.hash === hash && isSound(sidecar)),
  );
  return {
    create: wanted.filter((_, index) => !matches[index]),
    remove: existing.filter((sidecar) => !matches.includes(sidecar)),
  };
}

export interface Observed {
  session: Session;
  health: Health;
  /** Only a look at the target can tell whether it needs to change. */
  needsLook: boolean;
}

export type Step =
  | { action: 'start'; declaration: Declaration }
  | { action: 'replace' | 'mend' | 'check' | 'keep'; declaration: Declaration; observed: Observed }
  | { action: 'remove'; observed: Observed };

/** The steps that turn the observed sessions into the declared ones. Removals come first. */
export function planSessions(declared: Declaration[], observed: Observed[]): Step[] {
  const remaining = new Map(observed.map((item) => [item.session.id, item]));
  const steps = declared.map((declaration): Step => {
    const id = sessionId(declaration);
    const found = remaining.get(id);
    remaining.delete(id);
    if (!found) return { action: 'start', declaration };
    const both = { declaration, observed: found };
    if (fingerprint(found.session) !== fingerprint(declaration))
      return { action: 'replace', ...both };
    if (found.health.state === 'broken') return { action: 'mend', ...both };
    return { action: found.needsLook ? 'check' : 'keep', ...both };
  });
  return [
    ...[...remaining.values()].map((item): Step => ({ action: 'remove', observed: item })),
    ...steps,
  ];
}
