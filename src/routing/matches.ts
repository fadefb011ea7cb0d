import { kindOf, listensOnHost } from '../kinds/index';
import {
  containersOf,
  lookUp,
  parseDestination,
  parseTarget,
  searchFor,
  type DestinationName,
  type Match,
} from '../model/names';
import { isPlaceholder, type Session } from '../model/session';
import type { Listing } from '../model/snapshot';
import type { Declaration, Spec } from '../model/spec';

/** The containers that a spec's names stand for. A session stays with those that it first found. */
export interface Matches {
  spec: Spec;
  current?: Session;
  written?: DestinationName;
  target?: Match;
  destination?: Match;
  /**
   * The running session: as `sameTarget` if its target is unchanged, and as `sameDestination` if its destination
   * is.
   */
  sameTarget?: Session;
  sameDestination?: Session;
}

function destinationText(spec: Spec): string | undefined {
  const { sendsTo } = kindOf(spec);
  return sendsTo === 'target' || sendsTo === 'to' ? spec[sendsTo] : undefined;
}

/** Where the spec sends its traffic, as the user wrote it. */
export function writtenDestination(spec: Spec): DestinationName | undefined {
  const text = destinationText(spec);
  if (!text) return undefined;
  return kindOf(spec).sendsTo === 'target' ? parseTarget(text) : parseDestination(text);
}

export function matchNames(
  asked: Declaration,
  { containers, networks }: Listing,
  current?: Session,
): Matches {
  const { spec, source } = asked;
  const started = current && !isPlaceholder(current) ? current : undefined;
  const search = searchFor(containers, asked);
  const pin = (reference: string | null | undefined): Match | undefined =>
    reference && !reference.startsWith('swarm/')
      ? { reference, containers: containersOf(containers, reference) }
      : undefined;

  const isKept = (['kind', 'target', 'network'] as const).every(
    (key) => started?.spec[key] === spec[key],
  );
  const sameTarget = isKept ? started : undefined;
  const projects = [
    networks.find(({ name }) => name === spec.network)?.project,
    ...(search.projects ?? []),
  ];
  const target = listensOnHost(spec)
    ? undefined
    : (pin(sameTarget?.target) ??
      lookUp(containers, parseTarget(spec.target ?? ''), { ...search, projects }));

  const written = writtenDestination(spec);
  const sameDestination =
    started && destinationText(started.spec) === destinationText(spec) ? started : undefined;
  // A bare host name may be a container's, which only Docker can resolve. A label may not reach
  // into another container that way.
  const isBare =
    written?.type === 'address' &&
    source !== 'label' &&
    !sameDestination &&
    /^[\w-]+$/.test(written.host);
  const name: DestinationName | undefined = isBare ? { type: 'any', name: written.host } : written;
  const destination =
    pin(sameDestination?.destination) ??
    (name && 'name' in name ? lookUp(containers, name, search) : undefined);
  return { spec, current, written, target, destination, sameTarget, sameDestination };
}
