// Where a target's traffic passes: in its replicas, and in the sidecars that stand in for it.
import { isActive, type Container } from '../model/inventory';
import { containersOf, lookUp, parseTarget, unknownTarget, type Match } from '../model/names';
import { PortsideError } from '../model/errors';
import { shortName } from '../model/references';
import { runningSidecars, type Session } from '../model/session';
import type { Listing } from '../model/snapshot';
import { takesName } from '../routing/stand-ins';
import { isFarEnd } from '../sidecar/layout';
import { formatList, quote } from '../util/text';
import { unique } from '../util/collections';
import { servedFilter } from './filter';

/** A container in whose network namespace a tcpdump runs. */
export interface Source {
  container: Container;
  /** The name that messages use for this source. */
  label: string;
  /** Set on a stand-in: the name by which callers know it, and its addresses that Docker does not list. */
  standsFor?: { name: string; borrowed: string[] };
  /** The tcpdump filter for the part of the container's traffic that belongs to the target. */
  filter?: string;
}

/**
 * The service or name that a session stands in for, as an explicit TARGET. An alias takes the service's
 * calls, and a session of neighbours makes them.
 */
function referenceOf(session: Session): string | undefined {
  const { project, service } = session.spec.neighbours ?? {};
  if (project && service) return `service/${project}/${service}`;
  if (!takesName(session)) return undefined;
  return session.target ?? `container/${shortName(session.spec.target ?? '')}`;
}

function standInsOf(session: Session, name: string): Source[] {
  const label = `the stand-in for ${name}`;
  const borrowed = (session.spec.borrowed ?? []).map(({ address }) => address);
  return runningSidecars([session]).flatMap((sidecar): Source[] => {
    const { container, routes } = sidecar;
    // Any other sidecar is on the host's network, or shares a namespace that is captured already.
    const isOnNetworks = session.attachments.some(({ network }) => network in container.networks);
    if (!isOnNetworks || isFarEnd(sidecar) === takesName(session)) return [];
    // An alias passes each call on, so without a filter each call would show twice.
    const filter = takesName(session) ? servedFilter(routes.map(({ inner }) => inner)) : undefined;
    return [{ container, label, standsFor: { name, borrowed }, filter }];
  });
}

export function sourcesOf({ containers, sessions }: Listing, reference: string): Source[] {
  const replicas = containersOf(containers, reference);
  const standIns = sessions.flatMap((session) => {
    const other = referenceOf(session);
    if (!other) return [];
    const isSame = other === reference || containersOf(replicas, other).length > 0;
    return isSame ? standInsOf(session, shortName(other)) : [];
  });
  return [
    ...replicas.filter(isActive).map((container) => ({ container, label: container.name })),
    ...standIns,
  ];
}

/** Finds a container or service, or else a name that only a stand-in has. */
export function findTarget({ containers, sessions }: Listing, text: string): Match {
  const target = parseTarget(text);
  const isMeant = (reference: string): boolean =>
    reference === text ||
    (shortName(reference) === text && target.type === 'any') ||
    (reference.startsWith('service/') && `service/${shortName(reference)}` === text);
  const named = unique(sessions.flatMap((session) => referenceOf(session) ?? [])).filter(isMeant);
  const match = lookUp(containers, target, { shortIds: named.length === 0 });
  if (match) return match;
  const [reference, other] = named;
  if (!reference) throw unknownTarget(containers, target);
  if (!other) return { reference, containers: [] };
  const hint = `Name one of ${formatList(named)}.`;
  throw new PortsideError(`${quote(target.name)} is ambiguous`, hint, 'AMBIGUOUS');
}
