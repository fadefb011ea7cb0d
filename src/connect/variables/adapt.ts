// Chooses which of a service's variables a process on this machine gets, and gives them its paths.
import { existsSync } from 'node:fs';
import type { Variable } from '../../model/variables';
import { filterAsync } from '../../util/collections';
import { formatList, shellWord } from '../../util/text';
import type { Service } from '../service';
import { HostPaths, type Translated } from './paths';
import { pathRoleOf } from './roles';
import { isToolchainVariable } from './toolchain';

const CONTAINER_VARIABLE = /^(PATH|HOME|HOSTNAME|PWD|SHELL|LD_(PRELOAD|LIBRARY_PATH))$/;
/** The variables that are left out only if their value comes from the image. */
const IMAGE_VARIABLE =
  /^(LANG(UAGE)?|LC_\w+|TERM|USER|DEBIAN_FRONTEND)$|(_VERSION|_MAJOR|_RELEASE|_SHA\d*|GPG_KEYS?|_DOWNLOAD_URL)$/;
const SYSTEM_PATH = /^\/(usr|opt|lib|s?bin|etc|var|home|root|go|app|srv|\.?venv)(\/|$)/;
/** A runtime's flag that loads a file by a relative path or a package's name. */
const LOADS_BY_NAME =
  /(?:^|\s)(?:(?:-r|--require|--import|--(?:experimental-)?loader)[\s=]["']?|-(?:javaagent|agentpath):)[\w.@]/;

export interface Adapted {
  variables: Variable[];
  details: string[];
  warnings: string[];
}

async function namesFileInImage(
  service: Service,
  [name, value]: Variable,
  { lost, unmounted }: Translated,
): Promise<boolean> {
  if (lost.length > 0 || LOADS_BY_NAME.test(value)) return true;
  const isFile = async (path: string): Promise<boolean> =>
    pathRoleOf(name) === 'file' ||
    SYSTEM_PATH.test(path) ||
    (path !== '/' && (await service.hasFile(path)));
  return (await filterAsync(unmounted, isFile)).length > 0;
}

/**
 * Warns of each secret or config that no variable names, since a program with the path in its code will
 * not find it.
 */
async function unnamedSecretWarnings(service: Service, paths: HostPaths): Promise<string[]> {
  const warnings: string[] = [];
  for (const path of service.providedPaths.filter((each) => !paths.named.has(each))) {
    const here = await paths.find(path);
    if (here === path) continue;
    const where = here ? `It is at ${here}.` : 'It cannot be read from here.';
    warnings.push(`No variable names ${path}, and this machine does not have it there. ${where}`);
  }
  return warnings;
}

/** `overridden` names the variables that the user sets or unsets. What must be copied goes to `folder`. */
export async function adaptVariables(
  service: Service,
  folder: string,
  overridden: string[],
): Promise<Adapted> {
  const paths = new HostPaths(service, folder);
  const imageValues = new Map(service.imageEnvironment);
  const adapted: Adapted = { variables: [], details: [], warnings: [] };
  const leftOut: string[] = [];
  for (const [name, given] of service.environment) {
    const isFromImage = imageValues.get(name) === given;
    const isUnfit = CONTAINER_VARIABLE.test(name) || (isFromImage && IMAGE_VARIABLE.test(name));
    if (isUnfit || overridden.includes(name)) continue;
    if (isFromImage && isToolchainVariable(name)) {
      leftOut.push(name);
      continue;
    }
    const translated = await paths.translate(name, given);
    if (isFromImage && (await namesFileInImage(service, [name, given], translated))) {
      leftOut.push(name);
      continue;
    }
    const { value, lost, unmounted } = translated;
    adapted.variables.push([name, value]);
    if (value !== given) adapted.details.push(`${name} names a path of this machine instead.`);
    const absent = pathRoleOf(name) === 'file' ? unmounted.filter((path) => !existsSync(path)) : [];
    if (lost.length + absent.length > 0) {
      adapted.warnings.push(
        `${name} names ${formatList([...lost, ...absent])}, which cannot be read from this machine. ` +
          `Set it with -e, or add \`--unset ${shellWord(name)}\`.`,
      );
    }
  }
  if (leftOut.length > 0) {
    adapted.details.push(
      `Left out ${formatList(leftOut, 20)}, which the image sets for its own files and tools.`,
    );
  }
  adapted.warnings.push(...(await unnamedSecretWarnings(service, paths)));
  return adapted;
}
