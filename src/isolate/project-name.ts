import { basename, dirname } from 'node:path';
import type { Container } from '../model/inventory';
import { otherFoldersOf } from '../spec/compose/other-checkout';
import { digest } from '../util/collections';

/** The name that Compose makes of a folder's. */
function asName(folder: string): string {
  return basename(folder)
    .toLowerCase()
    .replace(/[^a-z\d_-]/g, '')
    .replace(/^[_-]+/, '');
}

/**
 * Returns the project name for a checkout. That is the first of its present name and its folder's that no other
 * folder's containers have, so a checkout keeps its volumes where it can. `present` is left out where another checkout would have it too.
 */
export function nameFor(
  folder: string,
  present: string | undefined,
  containers: Container[],
): string {
  const isTaken = (name: string): boolean => otherFoldersOf(name, folder, containers).length > 0;
  const own = asName(folder) || 'project';
  const parent = asName(dirname(folder));
  const names = [present, own, parent && `${parent}-${own}`];
  return names.find((name) => name && !isTaken(name)) || `${own}-${digest(folder).slice(0, 6)}`;
}
