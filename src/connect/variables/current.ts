// Works out the variables that a container would get if it were created today, which may differ from those it has.
import type { Variable } from '../../model/variables';
import type { ServiceVariables } from '../../spec/compose/service-variables';
import { unique } from '../../util/collections';
import { formatList } from '../../util/text';

/** Compose adds the proxy variables from the Docker CLI's configuration, so the Compose files do not show them. */
const PROXY = /^(?:https?|ftp|all|no)_proxy$/i;

export interface CurrentVariables {
  environment: Variable[];
  warnings: string[];
}

export function currentVariables(
  containerVariables: Variable[],
  imageVariables: Variable[],
  { values, addedPrefixes }: ServiceVariables,
): CurrentVariables {
  const before = new Map(containerVariables);
  const isAdded = (name: string): boolean =>
    PROXY.test(name) || addedPrefixes.some((prefix) => name.startsWith(prefix));
  // Docker itself adds a PATH where the image has none.
  const now = new Map([
    ...imageVariables,
    ...containerVariables.filter(([name]) => isAdded(name) || name === 'PATH'),
  ]);
  const kept: string[] = [];
  const missing: string[] = [];
  for (const [name, value] of values) {
    const old = before.get(name);
    const chosen = value.text ?? old;
    if (chosen !== undefined) now.set(name, chosen);
    if (value.needs.length === 0) continue;
    if (old === undefined) missing.push(name);
    else if (old !== '') kept.push(name);
  }

  const changed = unique([...before.keys(), ...now.keys()]).filter(
    (name) => before.get(name) !== now.get(name),
  );
  const needs = (names: string[]): string =>
    formatList(unique(names.flatMap((name) => values.get(name)?.needs ?? [])));
  const warnings = [
    changed.length > 0 &&
      `The Compose files now differ from the container in ${formatList(changed, 20)}. Their values are used.`,
    kept.length > 0 &&
      `Kept the container's ${formatList(kept, 20)}, since your shell does not set ${needs(kept)}.`,
    missing.length > 0 &&
      `Left out ${formatList(missing, 20)}, since your shell does not set ${needs(missing)}.`,
  ];
  return { environment: [...now], warnings: warnings.filter((text) => typeof text === 'string') };
}
