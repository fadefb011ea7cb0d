import { posix } from 'node:path';
import { isWildcard } from '../../model/addresses';
import { tryOrUndefined } from '../../model/errors';
import type { ComposeFile, PublishedPort } from '../../model/inventory';
import { parsePorts } from '../../model/ports';
import { groupBy, isRecord, unique } from '../../util/collections';

/** A Compose file's content, as it is written or as `docker compose config` gives it. */
export type ComposeModel = Record<string, unknown>;

/** Fills in a text's variables. Returns undefined if a required variable is not set. */
type FillIn = (text: string) => string | undefined;

const asWritten: FillIn = (text) => text;

export function mapOf(value: unknown): Record<string, unknown> {
  return isRecord(value) ? value : {};
}

export function listOf(value: unknown): unknown[] {
  return Array.isArray(value) ? value : [];
}

export const SECRETS = '/run/secrets';

export interface ProvidedFile {
  section: 'secrets' | 'configs';
  name: string;
  path: string;
}

/** A service's secrets and configs, each with its path in the container. */
export function filesProvidedTo(service: unknown): ProvidedFile[] {
  const sections = [
    ['secrets', SECRETS],
    ['configs', '/'],
  ] as const;
  return sections.flatMap(([section, folder]) =>
    listOf(mapOf(service)[section]).map((entry) => {
      const { source = entry, target = source } = mapOf(entry);
      return { section, name: String(source), path: posix.resolve(folder, String(target)) };
    }),
  );
}

/**
 * Returns those of a service's `ports`, in the short or long syntax, that name a fixed host port.
 */
export function publishedBy(service: unknown, fillIn: FillIn = asWritten): PublishedPort[] {
  return listOf(mapOf(service).ports).flatMap((entry) => {
    const { host_ip: address = '0.0.0.0', published = 0, target, protocol = 'tcp' } = mapOf(entry);
    const long = `${[address, published, target].join(':')}/${String(protocol)}`;
    const mapping = fillIn(isRecord(entry) ? long : String(entry)) ?? '';
    const requests = tryOrUndefined(() => parsePorts(mapping.includes(':') ? [mapping] : [])) ?? [];
    return requests.flatMap(({ protocol: own, address: at = '0.0.0.0', listen, to }) =>
      typeof listen === 'number'
        ? { protocol: own, address: at, port: listen, containerPort: to }
        : [],
    );
  });
}

/** What Portside needs of a project. Later models add to earlier ones. */
export function summarize(
  models: ComposeModel[],
  project: string,
  folder: string,
  fillIn: FillIn = asWritten,
): ComposeFile {
  const entriesOf = (section: string): [string, unknown][] =>
    models.flatMap((model) => Object.entries(mapOf(model[section])));
  const services = entriesOf('services');

  const volumes = new Map<string, string>();
  for (const [key, volume] of entriesOf('volumes')) {
    const { name, external } = mapOf(volume);
    const usualName = external && external !== 'false' ? key : `${project}_${key}`;
    volumes.set(key, (typeof name === 'string' ? fillIn(name) : undefined) ?? usualName);
  }
  const providedPaths = new Map<string, string[]>();
  for (const [name, parts] of groupBy(services, ([key]) => key)) {
    const given = parts.flatMap(([, service]) => filesProvidedTo(service));
    providedPaths.set(
      name,
      given.map(({ path }) => fillIn(path) ?? path),
    );
  }
  const hostPorts = services
    .flatMap(([, service]) => publishedBy(service, fillIn))
    .filter(({ address }) => isWildcard(address))
    .map(({ port }) => port);
  const names = unique(services.map(([name]) => name));
  return { folder, project, services: names, hostPorts, volumes, providedPaths };
}
