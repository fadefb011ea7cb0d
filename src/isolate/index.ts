// `portside isolate`: reads a checkout's Compose files, and makes the override that lets it run beside another.
import { existsSync } from 'node:fs';
import { basename, delimiter, dirname, relative, resolve } from 'node:path';
import { SignedFormat } from '../machine/signed-file';
import { PortsideError } from '../model/errors';
import type { Container } from '../model/inventory';
import { askCompose } from '../spec/compose/ask';
import {
  asShellSeesIt,
  locateComposeFiles,
  OVERRIDE_FILES,
  withFiles,
  type ComposeLocation,
} from '../spec/compose/locate';
import type { ComposeModel } from '../spec/compose/model';
import { otherFoldersOf } from '../spec/compose/other-checkout';
import { readTextFile, type Invocation } from '../spec/text-file';
import { formatList, shellWord } from '../util/text';
import { overrideFor } from './override';
import { nameFor } from './project-name';
import { stillShared, volumesLeftBehind } from './shared';

const OVERRIDE = new SignedFormat(
  'isolate',
  'It is for this checkout only, so keep it out of version control.',
  0o644,
);
const AUTOMATIC = 'compose.override.yaml';

export interface IsolateOptions {
  /** The project's Compose files, if not those that Compose would find. */
  file?: string[];
  /** Write the override to this file. */
  output?: string;
  /** The checkout's project name, if Portside is not to choose one. */
  project?: string;
}

export interface Isolation {
  text: string;
  /** How to use the override, and what it cannot do. */
  notes: string[];
}

/** What the engine has. Both are empty if it does not answer. */
export interface Existing {
  containers: Container[];
  volumes: string[];
}

async function readModel(
  invocation: Invocation,
  signal: AbortSignal | undefined,
): Promise<ComposeModel> {
  const { config } = await askCompose(invocation, signal);
  if (config instanceof Error) throw new PortsideError(config.message, undefined, 'INVALID');
  return config;
}

/** Says how Compose comes to read the override. `files` are the user's own. */
function usage(
  { folder, variables, files: listed }: ComposeLocation,
  files: string[],
  options: IsolateOptions,
  cwd: string,
): string {
  const isFoundByName = !options.file && !variables.get('COMPOSE_FILE') && files.length === 1;
  if (options.output === undefined) {
    const name =
      isFoundByName && !existsSync(resolve(folder, AUTOMATIC))
        ? AUTOMATIC
        : 'compose.isolated.yaml';
    return `To use this, save it with \`portside isolate -o ${shellWord(relative(cwd, resolve(folder, name)))}\`.`;
  }
  const path = resolve(cwd, options.output);
  const isRead =
    isFoundByName && dirname(path) === folder && OVERRIDE_FILES.includes(basename(path));
  if (isRead || listed.includes(path)) {
    return `Wrote ${options.output}, which \`docker compose up -d\` now reads.`;
  }
  const list = [...files, path].map((each) => relative(folder, each)).join(delimiter);
  return `Wrote ${options.output}. To have Compose read it, put this line in .env: COMPOSE_FILE=${list}`;
}

export async function isolate(
  given: Invocation,
  options: IsolateOptions,
  existing: Existing,
  signal?: AbortSignal,
): Promise<Isolation> {
  const here = asShellSeesIt(options.file ? withFiles(given, options.file) : given);
  const output = options.output === undefined ? undefined : resolve(here.cwd, options.output);
  if (output) OVERRIDE.check(output);
  const location = locateComposeFiles(here);
  if (!location) {
    throw new PortsideError(
      'there is no Compose file in this folder or above it',
      'Name one with -f.',
      'NOT_FOUND',
    );
  }
  // An override from before hides what it has taken away.
  const [earlier] = [...location.files, output ?? ''].filter((path) => OVERRIDE.hasWritten(path));
  const files = location.files.filter((path) => path !== output && !OVERRIDE.hasWritten(path));
  const model = await readModel(withFiles(here, files), signal);

  const forced = location.variables.get('COMPOSE_PROJECT_NAME');
  const present = earlier && /^name: "?([\w-]+)/m.exec(readTextFile(earlier))?.[1];
  const name = options.project ?? nameFor(location.folder, present, existing.containers);
  const [other] = otherFoldersOf(name, location.folder, existing.containers);
  if (other) {
    const message = `the project ${name} was started from ${other}`;
    throw new PortsideError(message, 'Choose another name, or leave out -p.', 'CONFLICT');
  }
  const body = overrideFor(model, name);
  if (output) OVERRIDE.write(output, body);
  const left = earlier
    ? []
    : volumesLeftBehind(model, name).filter((each) => existing.volumes.includes(each));
  const notes = [
    usage(location, files, options, here.cwd),
    forced && forced !== name
      ? `COMPOSE_PROJECT_NAME is ${forced}, which wins over the override's name. Set it to ${name} in this checkout.`
      : `The project is then named ${name}, and \`docker compose ps\` shows its ports.`,
    left.length > 0 &&
      `This checkout gets new volumes. The data in ${formatList(left)} stays there, and \`portside volume copy\` can copy it.`,
    ...stillShared(model),
  ];
  return { text: OVERRIDE.sign(body), notes: notes.filter((each) => typeof each === 'string') };
}
