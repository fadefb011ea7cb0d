// The Compose override that takes away what two checkouts of a project cannot share. This is pure.
import { Document, Scalar, YAMLSeq } from 'yaml';
import { listOf, mapOf, type ComposeModel } from '../spec/compose/model';
import { uniqueBy } from '../util/collections';

type Section = Record<string, unknown>;

/** Compose drops the value that an earlier file gave. */
function reset(): Scalar {
  return Object.assign(new Scalar(null), { tag: '!reset' });
}

/** Compose takes this list in the place of an earlier file's, where it would otherwise join the two. */
function replacing(items: unknown[]): YAMLSeq {
  return Object.assign(new YAMLSeq(), { tag: '!override', items });
}

export function entriesOf(model: ComposeModel, section: string): [string, Section][] {
  return Object.entries(mapOf(model[section])).map(([key, value]) => [key, mapOf(value)]);
}

/** Returns the parts that are not empty, or undefined if all are. */
function filled(parts: [string, unknown][]): Section | undefined {
  const kept = parts.filter(([, value]) => value);
  return kept.length > 0 ? Object.fromEntries(kept) : undefined;
}

/** Each port stays published on its address, but Docker picks its number there. */
function freePorts(service: Section): YAMLSeq | undefined {
  const ports = listOf(service.ports).map(mapOf);
  if (!ports.some(({ published }) => published && published !== '0')) return undefined;
  const free = ports.map((port) => ({
    ...port,
    published: undefined,
    mode: port.mode === 'ingress' ? undefined : port.mode,
  }));
  return replacing(uniqueBy(free, (port) => JSON.stringify(port)));
}

/** A container's name is also a host name, which the other services may call. */
function aliasesFor({ container_name: name, networks }: Section, key: string): Section | undefined {
  if (!name || name === key) return undefined;
  return filled(Object.keys(mapOf(networks)).map((network) => [network, { aliases: [name] }]));
}

/** `serviceOf` leads from each container's fixed name to its service. */
function serviceOverride(
  key: string,
  service: Section,
  serviceOf: Map<unknown, string>,
): Section | undefined {
  const byService = (text: unknown, prefix: string): string | undefined => {
    const [, name, rest = ''] = /^container:([^:]+)(:\w+)?$/.exec(String(text)) ?? [];
    return serviceOf.has(name) ? `${prefix}${serviceOf.get(name) ?? ''}${rest}` : undefined;
  };
  const sources = listOf(service.volumes_from);
  const moved = sources.map((each) => byService(each, ''));
  return filled([
    ['container_name', service.container_name && reset()],
    ['ports', freePorts(service)],
    ['networks', aliasesFor(service, key)],
    ...['network_mode', 'ipc', 'pid'].map((mode): [string, unknown] => [
      mode,
      byService(service[mode], 'service:'),
    ]),
    [
      'volumes_from',
      moved.some(Boolean) && replacing(moved.map((each, index) => each ?? sources[index])),
    ],
  ]);
}

function withoutNames(model: ComposeModel, section: string): Section | undefined {
  const isFixed = (key: string, { name, external }: Section): boolean =>
    !external && name !== `${String(model.name)}_${key}`;
  return filled(
    entriesOf(model, section).map(([key, each]) => [key, isFixed(key, each) && { name: reset() }]),
  );
}

/** `model` is what `docker compose config` gives, and `name` the project's new name. */
export function overrideFor(model: ComposeModel, name: string): string {
  const services = entriesOf(model, 'services');
  const serviceOf = new Map(
    services.flatMap(([key, { container_name: fixed }]) => (fixed ? [[fixed, key]] : [])),
  );
  const override = filled([
    ['name', name],
    [
      'services',
      filled(services.map(([key, each]) => [key, serviceOverride(key, each, serviceOf)])),
    ],
    ['networks', withoutNames(model, 'networks')],
    ['volumes', withoutNames(model, 'volumes')],
  ]);
  // Compose reads `yes` and `1_0` as YAML 1.1 does, and fills in variables after a single dollar sign.
  const document = new Document(override, { compat: 'yaml-1.1' });
  return document.toString().replaceAll('$', () => '$$');
}
