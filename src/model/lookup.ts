import { groupBy, unique } from './collections';
import { NotUpError, PortsideError } from './errors';
import { composeService, type Container } from './inventory';
import { parseTarget, type Target } from './targets';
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

function candidates(containers: Container[], target: Target, shortIds: boolean): Match[] {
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
  /** Settles a service name that several Compose projects have. */
  project?: string | null;
  /** Accept an id prefix of any length. Only safe where the name is known to exist. */
  shortIds?: boolean;
}

export function findTarget(
  containers: Container[],
  target: Target,
  { project, shortIds = false }: Search = {},
): Match | undefined {
  const matches = candidates(containers, target, shortIds);
  const own = matches.find(
    ({ reference }) => reference === `service/${project ?? ''}/${target.name}`,
  );
  if (own ?? matches.length < 2) return own ?? matches[0];
  const hint = `Name one of ${some(matches.map(({ reference }) => reference))}.`;
  throw new PortsideError(`${quote(target.name)} is ambiguous`, hint);
}

/** The containers behind a stored reference. It never falls back to an id prefix. */
export function containersOf(containers: Container[], reference: string | null): Container[] {
  if (!reference || reference.startsWith('swarm/')) return [];
  const target = parseTarget(reference);
  if (target.type !== 'service') return containers.filter(({ name }) => name === target.name);
  return serviceMatches(containers, target.name, target.project)[0]?.containers ?? [];
}

export function targetNames(containers: Container[]): string[] {
  const services = containers.flatMap((container) => composeService(container)?.name ?? []);
  return unique([...containers.map(({ name }) => name), ...services]);
}

export function unknownTarget(containers: Container[], target: Target): NotUpError {
  const what = target.type === 'any' ? 'container or service' : target.type;
  return new NotUpError(
    `there is no ${what} named ${quote(target.name)}`,
    suggestion(target.name, targetNames(containers)) ?? 'List what runs with `docker ps`.',
  );
}

export function requireTarget(containers: Container[], text: string): Match {
  const target = parseTarget(text);
  const match = findTarget(containers, target, { shortIds: true });
  if (!match) throw unknownTarget(containers, target);
  return match;
}

export function shortName(reference: string): string {
  return reference.slice(reference.lastIndexOf('/') + 1);
}
