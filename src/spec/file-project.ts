import { dirname } from 'node:path';
import { parseDestination, parseTarget } from '../model/names';
import { shortName } from '../model/references';
import type { Spec } from '../model/spec';
import { findComposeProject } from './compose';
import type { LoadedFile } from './file';
import type { Invocation } from './text-file';

const REMEDY = 'Put that right, or write each name as service/PROJECT/NAME or container/NAME.';

/** Whether a spec has a name that could mean a service of more than one project. */
function dependsOnProject({ target, to, from = [] }: Spec): boolean {
  const names = [
    target ? parseTarget(target) : undefined,
    to ? parseDestination(to) : undefined,
    ...from.map(parseTarget),
  ];
  return names.some((name) => {
    if (name?.type === 'address') return /^[\w-]+$/.test(name.host);
    return name?.type === 'any' || (name?.type === 'service' && !name.project);
  });
}

/**
 * Records in each session of a file the Compose project beside that file. A session's names are
 * looked up among that project's services first.
 */
export async function withComposeProject(
  file: LoadedFile,
  { cwd, env }: Invocation,
  signal?: AbortSignal,
): Promise<LoadedFile> {
  const here = file.path === '-' ? cwd : dirname(file.path);
  const isNeeded = file.declarations.some(({ spec }) => dependsOnProject(spec));
  const found = isNeeded ? await findComposeProject({ cwd: here, env }, REMEDY, signal) : undefined;
  const { folder = here, project, services = [] } = found ?? {};
  const declarations = file.declarations.map((declaration) => {
    const { target = '', to = '', from = [] } = declaration.spec;
    const named = services.filter((name) => [target, to, ...from].map(shortName).includes(name));
    return { ...declaration, origin: { file: file.path, folder, project, services: named } };
  });
  return { ...file, declarations, services };
}
