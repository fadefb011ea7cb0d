import { basename, dirname, resolve } from 'node:path';
import { tryOrUndefined, InvalidError } from '../../model/errors';
import type { ComposeFile } from '../../model/inventory';
import { isRecord } from '../../util/collections';
import { interpolate, type Variables } from '../interpolate';
import { readTextFile } from '../text-file';
import { parseYamlDocuments } from '../yaml';
import type { ComposeLocation } from './locate';
import { listOf, mapOf, summarize, type ComposeModel } from './model';

// Reads a project's files where Compose cannot be asked. It throws rather than guess, since a wrong
// name would lead to another project's containers.

function readModels(path: string): ComposeModel[] {
  return parseYamlDocuments(readTextFile(path), path).map((document) => {
    if (isRecord(document)) return document;
    throw new InvalidError(`${path} is not a map of services`);
  });
}

/** Returns the models that `include` brings in, at any depth. `seen` stops circular includes. */
function readIncluded(
  models: ComposeModel[],
  folder: string,
  variables: Variables,
  seen: Set<string>,
): ComposeModel[] {
  const paths = models
    .flatMap((model) => listOf(model.include))
    .flatMap((entry) => (isRecord(entry) ? entry.path : entry))
    .map((path) => resolve(folder, interpolate(String(path), variables)));
  return paths.flatMap((path) => {
    if (seen.has(path)) return [];
    seen.add(path);
    const included = readModels(path);
    return [...readIncluded(included, dirname(path), variables, seen), ...included];
  });
}

function projectName(models: ComposeModel[], { folder, variables }: ComposeLocation): string {
  const readWrittenName = (): string => {
    const written = mapOf(models.findLast(({ name }) => name)).name ?? '';
    if (typeof written !== 'string') throw new InvalidError("the project's name is not a word");
    return interpolate(written, variables);
  };
  const name = variables.get('COMPOSE_PROJECT_NAME') || readWrittenName() || basename(folder);
  return name
    .toLowerCase()
    .replace(/[^\w-]/g, '')
    .replace(/^[_-]+/, '');
}

export function readWithoutCompose(location: ComposeLocation): ComposeFile {
  const { folder, files, variables } = location;
  const own = files.flatMap(readModels);
  const included = readIncluded(own, folder, variables, new Set(files));
  const fillIn = (text: string): string | undefined =>
    tryOrUndefined(() => interpolate(text, variables));
  return summarize([...included, ...own], projectName(own, location), folder, fillIn);
}
