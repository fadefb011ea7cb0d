// A file's session waits for a target that does not exist, so a typing mistake would pass in silence.
import { kindOf } from '../kinds';
import type { Container } from '../model/inventory';
import {
  lookUp,
  parseDestination,
  parseTarget,
  targetNames,
  type TargetName,
} from '../model/names';
import { tryOrUndefined } from '../model/errors';
import type { Spec } from '../model/spec';
import { quote, suggestion } from '../util/text';
import type { LoadedFile } from './file';

interface Name {
  target: TargetName;
  /**
   * The name need not belong to a container, since it may be an alias's new name or a host name.
   */
  mayBeNew: boolean;
}

function namesIn(spec: Spec): Name[] {
  const takesName = kindOf(spec).listens === 'network';
  const to = spec.to ? parseDestination(spec.to) : undefined;
  const isBare = to?.type === 'address' && /^[\w-]+$/.test(to.host);
  const names: (Name | false | undefined)[] = [
    spec.target !== undefined && { target: parseTarget(spec.target), mayBeNew: takesName },
    to && 'name' in to && { target: to, mayBeNew: false },
    isBare && { target: { type: 'any', name: to.host }, mayBeNew: true },
    ...(spec.from ?? []).map((text) => ({ target: parseTarget(text), mayBeNew: false })),
  ];
  return names.filter((name) => typeof name === 'object');
}

/**
 * Returns a warning for each name that matches no container or service. Without `containers`, only
 * the project's services are known, so only a name that resembles one gets a warning.
 */
export function warnOfUnknownNames(
  { declarations, services = [] }: LoadedFile,
  containers?: Container[],
): string[] {
  const known = [...services, ...targetNames(containers ?? [])];
  const exists = (target: TargetName): boolean =>
    (target.type !== 'container' && services.includes(target.name)) ||
    // An ambiguous name exists, and the plan says what is wrong with it.
    (tryOrUndefined(() => lookUp(containers ?? [], target) !== undefined) ?? true);
  return declarations.flatMap(({ name, spec }) =>
    namesIn(spec).flatMap(({ target, mayBeNew }) => {
      if (exists(target)) return [];
      const near = suggestion(target.name, known);
      // If the session names a network, the name may be that of a Swarm service.
      if (!near && (mayBeNew || !containers || spec.network)) return [];
      const fact = containers
        ? 'no container or service is named'
        : 'the project has no service named';
      return `${name}: ${fact} ${quote(target.name)}. ${near ?? 'The session waits until one is.'}`;
    }),
  );
}
