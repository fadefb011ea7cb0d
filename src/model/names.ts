import { groupBy, namesOf, unique } from '../util/collections';
import { quote, formatList, suggestion } from '../util/text';
import { isHostName, isLoopback, isWildcard, normalAddress } from './addresses';
import { InvalidError, PortsideError, UnknownNameError } from './errors';
import { composeService, projectLabel, type Container } from './inventory';
import { isDockerName } from './references';
import type { Declaration } from './spec';

export type TargetName =
  { type: 'any' | 'container'; name: string } | { type: 'service'; name: string; project?: string };

/** The user's machine as a destination. `address` is set for a loopback address other than 127.0.0.1 and ::1. */
export interface HostName {
  type: 'host';
  address?: string;
}

export type DestinationName = HostName | { type: 'address'; host: string } | TargetName;

export function parseTarget(text: string): TargetName {
  const parts = text.replace(/^\//, '').split('/');
  const [first = '', second = '', third = ''] = parts;
  if (parts.every(isDockerName)) {
    if (parts.length === 1) return { type: 'any', name: first };
    if (parts.length === 2 && (first === 'container' || first === 'service')) {
      return { type: first, name: second };
    }
    if (parts.length === 3 && first === 'service') {
      return { type: 'service', project: second, name: third };
    }
  }
  throw new InvalidError(
    `${quote(text)} is not a container or service`,
    'Write NAME, container/NAME, service/NAME or service/PROJECT/NAME.',
  );
}

export function parseDestination(text: string): DestinationName {
  if (/^(container|service)\//.test(text)) return parseTarget(text);
  const address = normalAddress(text);
  const meansHost = address
    ? isLoopback(address)
    : /^(host|localhost\.?|host\.docker\.internal)$/i.test(text);
  const isUsual = !address || address === '127.0.0.1' || address === '::1';
  if (meansHost) return isUsual ? { type: 'host' } : { type: 'host', address };
  if (address ? !isWildcard(address) : isHostName(text)) {
    return { type: 'address', host: address ?? text };
  }
  throw new InvalidError(
    `${quote(text)} is not a valid destination or host name`,
    'Write host, container/NAME, service/NAME, a host name or an IP address. The port goes in PORTS.',
  );
}

export function checkSessionName(name: string): void {
  if (/^[\w.-]{1,64}$/.test(name)) return;
  throw new InvalidError(
    `${quote(name)} is not a valid name`,
    'Use 1 to 64 letters, digits, dots, dashes and underscores.',
  );
}

/** A valid session or set name made from any text. */
export function toSessionName(text: string, suffix: string = ''): string {
  const stem = text.replace(/[^\w.-]+/g, '-').replace(/^[-.]+|(?<!-)-+$/g, '') || 'portside';
  return stem.slice(0, 64 - suffix.length) + suffix;
}

export function checkImageName(name: string): void {
  if (!/^\w[\w.:/@-]*$/.test(name)) throw new InvalidError(`${quote(name)} is not an image name`);
}

export interface Match {
  /** The explicit form, which finds the same container or service after it is re-created. */
  reference: string;
  containers: Container[];
}

export function hasContainers(match: Match | undefined): boolean {
  return match !== undefined && match.containers.length > 0;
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
  /** Accept an id prefix of any length. This is safe only when the container is known to exist. */
  shortIds?: boolean;
}

/** The Compose projects that were started in a folder. */
export function projectsIn(containers: Container[], folder: string | undefined): string[] {
  return containers
    .filter((container) => folder && projectLabel(container, 'working_dir') === folder)
    .flatMap((container) => composeService(container)?.project ?? []);
}

/**
 * Where to look for a declaration's names. A file means its own Compose project's services first.
 */
export function searchFor(
  containers: Container[],
  { source, set, origin }: Pick<Declaration, 'source' | 'set' | 'origin'>,
): Search {
  if (source !== 'file') return source === 'compose' ? { projects: [set] } : {};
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
    if (project === search.declared?.project && search.declared.services?.includes(name)) {
      return { reference: `service/${project}/${name}`, containers: [] };
    }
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
  const hint = `Name one of ${formatList(matches.map(({ reference }) => reference))}.`;
  throw new PortsideError(`${quote(target.name)} is ambiguous`, hint, 'AMBIGUOUS');
}

/** Returns the containers that a stored reference names. Unlike `lookUp`, this never matches an id prefix. */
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
  return unique([...namesOf(containers), ...services]);
}

/** Suggests a similar target, spelled so that it can be typed as it is. */
export function nearTarget(containers: Container[], target: TargetName): string | undefined {
  const [sameName] = [
    ...candidates(containers, { type: 'service', name: target.name }, false),
    ...containers.filter(({ name }) => name === target.name).map(containerMatch),
  ];
  if (sameName) return `Did you mean ${quote(sameName.reference)}?`;
  const services = containers.flatMap((container) => composeService(container)?.name ?? []);
  const names = namesOf(containers);
  const namesByType = { any: [...names, ...services], container: names, service: services };
  return suggestion(target.name, namesByType[target.type]);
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

export function projectsWithService(containers: Container[], name: string): string[] {
  const services = containers.flatMap((container) => composeService(container) ?? []);
  return unique(
    services.flatMap((service) => (service.name === name ? service.project : [])),
  ).sort();
}
