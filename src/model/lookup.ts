import { groupBy, unique } from './collections';
import { PortsideError, UnknownNameError } from './errors';
import { composeService, type Container } from './inventory';
import { parseTarget, type TargetName } from './names';
import type { Declaration } from './spec';
import { quote, some, suggestion } from './text';

export interface Match {
  /** The explicit form, which finds the same container or service after it is re-created. */
  reference: string;
  containers: Container[];
}

function containerMatch(container: Container): Match {
  return { reference: `container/${container.name}`, containers: [container] };
}

function serviceMatches(containers: Container[], name: string, project?: string): Match[] {
  const replicas = containers.filter((container) => {
    const service = composeService(container);
    return service?.name === name && (!project || service.project === project);
  });
  return [...groupBy(replicas, (replica) => composeService(replica)?.project)].map(
    ([owner = '', members]) => ({ reference: `service/${owner}/${name}`, containers: members }),
  );
}

function candidates(containers: Container[], target: TargetName, shortIds: boolean): Match[] {
  const { name } = target;
  if (target.type === 'service') return serviceMatches(containers, name, target.project);
  const named = containers.find((container) => container.name === name);
  if (named) return [containerMatch(named)];
  // A word such as `db` is also a likely id prefix, so a service goes before an id.
  const services = target.type === 'any' ? serviceMatches(containers, name) : [];
  if (services.length > 0 || (!shortIds && name.length < 12)) return services;
  return containers.filter(({ id }) => id.startsWith(name)).map(containerMatch);
}

export interface Search {
  /** The Compose projects whose services come first, in order. */
  projects?: (string | null | undefined)[];
  /** A project's services that may not be created yet. */
  declared?: { project?: string; services?: string[] };
  /** Accept an id prefix of any length. Only safe where the name is known to exist. */
  shortIds?: boolean;
}

/** The Compose projects that were started in a folder. */
export function projectsIn(containers: Container[], folder: string | undefined): string[] {
  return containers
    .filter(({ labels }) => folder && labels['com.docker.compose.project.working_dir'] === folder)
    .flatMap((container) => composeService(container)?.project ?? []);
}

/** A file means the services of its own Compose project. */
export function searchFor(
  containers: Container[],
  { source, set, origin }: Pick<Declaration, 'source' | 'set' | 'origin'>,
): Search {
  if (source !== 'file') return {};
  const startedHere = projectsIn(containers, origin.folder);
  // With -p, a folder's project has another name than its Compose file gives.
  const here = [set, origin.project].filter((name) => name && startedHere.includes(name));
  const own = here[0] ?? startedHere[0] ?? origin.project;
  return { projects: [own, set], declared: { project: own, services: origin.services } };
}

function ownService(containers: Container[], name: string, search: Search): Match | undefined {
  for (const project of search.projects ?? []) {
    if (!project) continue;
    const [match] = serviceMatches(containers, name, project);
    if (match) return match;
    if (project === search.declared?.project && search.declared.services?.includes(name))
      return { reference: `service/${project}/${name}`, containers: [] };
  }
  return undefined;
}

export function lookUp(
  containers: Container[],
  target: TargetName,
  search: Search = {},
): Match | undefined {
  const isOpen = target.type === 'any' || (target.type === 'service' && !target.project);
  const own = isOpen ? ownService(containers, target.name, search) : undefined;
  const matches = own ? [own] : candidates(containers, target, search.shortIds ?? false);
  if (matches.length < 2) return matches[0];
  const hint = `Name one of ${some(matches.map(({ reference }) => reference))}.`;
  throw new PortsideError(`${quote(target.name)} is ambiguous`, hint, 'AMBIGUOUS');
}

/** The containers behind a stored reference. It never falls back to an id prefix. */
export function containersOf<T extends Container>(containers: T[], reference: string | null): T[] {
  const [type, first, second] = reference?.split('/') ?? [];
  return containers.filter((container) => {
    if (type !== 'service') return type === 'container' && container.name === first;
    const service = composeService(container);
    return service !== null && service.project === first && service.name === second;
  });
}

export function targetNames(containers: Container[]): string[] {
  const services = containers.flatMap((container) => composeService(container)?.name ?? []);
  return unique([...containers.map(({ name }) => name), ...services]);
}

/** "Did you mean ...?", in a form that finds it. */
export function nearTarget(containers: Container[], target: TargetName): string | undefined {
  const [sameName] = [
    ...candidates(containers, { type: 'service', name: target.name }, false),
    ...containers.filter(({ name }) => name === target.name).map(containerMatch),
  ];
  if (sameName) return `Did you mean ${quote(sameName.reference)}?`;
  const services = containers.flatMap((container) => composeService(container)?.name ?? []);
  const names = containers.map(({ name }) => name);
  const ofType = { any: [...names, ...services], container: names, service: services };
  return suggestion(target.name, ofType[target.type]);
}

export function unknownTarget(containers: Container[], target: TargetName): UnknownNameError {
  const what = target.type === 'any' ? 'container or service' : target.type;
  const where =
    target.type === 'service' && target.project ? ` in the project ${target.project}` : '';
  return new UnknownNameError(
    `there is no ${what} named ${quote(target.name)}${where}`,
    nearTarget(containers, target),
    'List what runs with `docker ps`.',
  );
}

export function requireTarget(containers: Container[], text: string): Match {
  const target = parseTarget(text);
  const match = lookUp(containers, target, { shortIds: true });
  if (!match) throw unknownTarget(containers, target);
  return match;
}

export function shortName(reference: string): string {
  return reference.slice(reference.lastIndexOf('/') + 1);
}
