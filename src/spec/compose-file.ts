import { existsSync } from 'node:fs';
import { basename, delimiter, dirname, join, resolve } from 'node:path';
import { isRecord } from '../model/collections';
import { attempt } from '../model/errors';
import type { ComposeFile } from '../model/inventory';
import { variablesIn } from './dotenv';
import { interpolate } from './interpolate';
import { findUpward, readTextFile, type Surroundings } from './text-file';
import { parseYaml } from './yaml';

const NAMES = ['compose.yaml', 'compose.yml', 'docker-compose.yml', 'docker-compose.yaml'];

function mapOf(value: unknown): Record<string, unknown> {
  return isRecord(value) ? value : {};
}

function usualFiles(from: string): string[] {
  const main = findUpward(NAMES, from);
  if (!main) return [];
  const overrides = NAMES.map((name) => join(dirname(main), name.replace('.', '.override.')));
  return [main, ...overrides.filter((path) => existsSync(path)).slice(0, 1)];
}

/** The project that `docker compose` would act on in a folder. What cannot be read is left out. */
export function findComposeFile(around: Surroundings): ComposeFile | undefined {
  const listed = attempt(() => variablesIn(around).get('COMPOSE_FILE'));
  const paths = listed
    ? listed.split(delimiter).map((p) => resolve(around.cwd, p))
    : usualFiles(around.cwd);
  if (!paths[0]) return undefined;
  const folder = resolve(dirname(paths[0]));
  const variables = variablesIn({ ...around, cwd: folder });
  const text = (value: unknown): string | undefined =>
    typeof value === 'string' ? attempt(() => interpolate(value, variables)) : undefined;
  const models = paths.map((path) => mapOf(attempt(() => parseYaml(readTextFile(path)).value)));
  const entries = (key: string): [string, unknown][] =>
    models.flatMap((model) => Object.entries(mapOf(model[key])));

  const given =
    attempt(() => variables.get('COMPOSE_PROJECT_NAME')) ||
    text(models.findLast(({ name }) => name)?.name) ||
    basename(folder);
  const project = given
    .toLowerCase()
    .replace(/[^\w-]/g, '')
    .replace(/^[_-]+/, '');
  const volumes = entries('volumes').map(([key, value]): [string, string] => {
    const { name, external } = mapOf(value);
    return [key, text(name) ?? (external && external !== 'false' ? key : `${project}_${key}`)];
  });
  const services = entries('services').map(([name]) => name);
  return { folder, project, services, volumes: new Map(volumes) };
}
