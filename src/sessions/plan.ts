import { digest } from '../model/collections';
import { PortsideError } from '../model/errors';
import { namespaceOwner } from '../model/inventory';
import type { Health, Session, Sidecar } from '../model/session';
import { fingerprint, sessionId, type Declaration, type SetOwner } from '../model/spec';
import type { Blueprint } from '../sidecar/layout';

export interface SidecarPlan {
  create: Blueprint[];
  remove: Sidecar[];
}

/** Whether two do the same job, though another release may have spelt it differently. */
function meansTheSame(sidecar: Sidecar, wanted: Blueprint): boolean {
  const { place } = wanted.definition;
  const job = ({ session, links, peers }: Sidecar | Blueprint): string =>
    digest([session, links, peers]);
  const owner = place.type === 'container' ? place.id : undefined;
  return job(sidecar) === job(wanted) && namespaceOwner(sidecar.container) === owner;
}

/**
 * Keeps each sound sidecar that is exactly what is wanted, and with it its open connections. Where
 * all are sound, those of another release stay too: its fixes wait until the session is mended.
 */
export function planSidecars(
  wanted: Blueprint[],
  existing: Sidecar[],
  isSound: (sidecar: Sidecar) => boolean,
): SidecarPlan {
  const isWhole = existing.every(isSound);
  const matches = wanted.map((blueprint) =>
    existing.find(
      (sidecar) =>
        sidecar.role === blueprint.role &&
        isSound(sidecar) &&
        (sidecar.hash === blueprint.hash || (isWhole && meansTheSame(sidecar, blueprint))),
    ),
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
  | {
      action: 'replace' | 'mend' | 'check' | 'keep';
      declaration: Declaration;
      observed: Observed;
      refusal?: PortsideError;
    }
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

/** A file neither removes nor replaces what another file of its set declared. */
export function sparingOthers(steps: Step[], owner: SetOwner): Step[] {
  return steps.flatMap((step): Step[] => {
    if (step.action !== 'remove' && step.action !== 'replace') return [step];
    const { session } = step.observed;
    const other =
      session.source === 'file' && session.set === owner.name && owner.otherFile(session);
    if (!other) return [step];
    if (step.action === 'remove') return [];
    const hint = 'Run `portside down` for that file, or give each file a `name` of its own.';
    return [
      { ...step, refusal: new PortsideError(`${other} has declared a session of this name`, hint) },
    ];
  });
}
