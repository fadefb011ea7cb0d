import { existsSync } from 'node:fs';
import { resolve } from 'node:path';
import type { ProjectOptions } from '../model/api';
import { InvalidError, NotUpError, PortsideError } from '../model/errors';
import { composeService, projectLabel, type Container } from '../model/inventory';
import { isDockerName } from '../model/references';
import type { Listing } from '../model/snapshot';
import { findComposeProject, type ComposeProject } from '../spec/compose';
import type { ComposeInvocation } from '../spec/compose/ask';
import { isSameFolder, withFiles } from '../spec/compose/locate';
import type { Invocation } from '../spec/text-file';
import { unique } from '../util/collections';
import { quote, suggestion } from '../util/text';

const NAME_IT = 'Name the project with -p. `docker compose ls` lists them.';

/** The project that a command means. */
export interface ProjectChoice {
  name: string;
  /** Where `docker compose` finds the files that the user means. */
  invocation: Invocation;
  /** The project that `docker compose` finds there, if its files had to be read. */
  local?: ComposeProject;
  /** The user named the files. */
  hasFiles: boolean;
}

export interface Project {
  name: string;
  /** What the project's files declare, if they can be read from here. */
  file?: ComposeProject;
  /** Where `docker compose` finds those files. */
  invocation: ComposeInvocation;
  /** The services that have a container. */
  created: string[];
}

function withName<T extends Invocation>(invocation: T, name: string | undefined): T {
  return name
    ? { ...invocation, env: { ...invocation.env, COMPOSE_PROJECT_NAME: name } }
    : invocation;
}

/** The project that is named, or else the one that `docker compose` would act on here. */
export async function chooseProject(
  here: Invocation,
  options: ProjectOptions,
  signal: AbortSignal,
): Promise<ProjectChoice> {
  const files = [options.file ?? []].flat();
  const missing = files.find((path) => !existsSync(resolve(here.cwd, path)));
  if (missing !== undefined) throw new InvalidError(`there is no Compose file ${quote(missing)}`);
  const named = options.project ?? (here.env.COMPOSE_PROJECT_NAME || undefined);
  if (named !== undefined && !isDockerName(named)) {
    throw new InvalidError(`${quote(named)} is not a project's name`);
  }
  const hasFiles = files.length > 0;
  const invocation = withName(hasFiles ? withFiles(here, files) : here, named);
  const mustRead = named === undefined || hasFiles;
  const local = mustRead ? await findComposeProject(invocation, NAME_IT, signal) : undefined;
  const name = named ?? local?.project;
  if (!name) {
    const message = 'there is no Compose file in this folder or above it';
    throw new PortsideError(message, NAME_IT, 'NOT_FOUND');
  }
  return { name, invocation, local, hasFiles };
}

interface Start {
  folder: string;
  files: string[];
  envFiles?: string;
}

/** How Compose was run when it created this container, if those files are still there. */
function startOf(member: Container | undefined): Start | undefined {
  const folder = projectLabel(member, 'working_dir');
  const files = projectLabel(member, 'config_files')?.split(',');
  if (!folder || !files || ![folder, ...files].every(existsSync)) return undefined;
  return { folder, files, envFiles: projectLabel(member, 'environment_file') || undefined };
}

function isStartOf({ folder, files, envFiles }: Start, local: ComposeProject): boolean {
  return (
    envFiles === undefined &&
    isSameFolder(folder, local.folder) &&
    files.length === local.files.length &&
    files.every((path, index) => isSameFolder(path, local.files[index] ?? ''))
  );
}

function invocationFor({ folder, files, envFiles }: Start, { env }: Invocation): ComposeInvocation {
  const invocation = withFiles(
    { cwd: folder, env: { ...env, COMPOSE_ENV_FILES: envFiles } },
    files,
  );
  return { ...invocation, projectDirectory: folder };
}

/** Reads the files that the user named, or else those that the service or the project was started with. */
export async function readProject(
  { name, local, hasFiles, invocation: here }: ProjectChoice,
  { containers }: Listing,
  signal: AbortSignal,
  service?: string,
): Promise<Project> {
  const members = containers.filter((each) => composeService(each)?.project === name);
  const created = unique(members.flatMap((each) => composeService(each)?.name ?? []));
  const own = members.find((each) => composeService(each)?.name === service);
  const start = hasFiles ? undefined : startOf(own ?? members[0]);
  if (local && (!start || isStartOf(start, local))) {
    return { name, file: local, invocation: here, created };
  }
  // With -p, this folder's files may be another project's.
  if (!start && members.length > 0) return { name, invocation: here, created };

  const invocation = withName(start ? invocationFor(start, here) : here, name);
  // The name is certain, and the containers tell most of the rest, so the files may be unreadable.
  const file = await findComposeProject(invocation, NAME_IT, signal).catch(() => undefined);
  signal.throwIfAborted();
  // A service that has no container may be in a file that the project was started without.
  const declares = (project?: ComposeProject): boolean =>
    project?.services.includes(service ?? '') ?? false;
  if (!own && !declares(file) && declares(local)) {
    return { name, file: local, invocation: here, created };
  }
  return { name, file, invocation, created };
}

export function requireUp({ name, file, created }: Project, listing: Listing): void {
  const { containers, networks } = listing;
  if (created.length > 0 || networks.some(({ project }) => project === name)) return;
  const others = unique(containers.flatMap((each) => composeService(each)?.project ?? []));
  const startedHere = containers.find(
    (each) => file && isSameFolder(projectLabel(each, 'working_dir') ?? '\0', file.folder),
  );
  const other = startedHere && composeService(startedHere)?.project;
  throw new NotUpError(
    `the Compose project ${name} is not up`,
    (other && `This folder's project is up as ${other}: use \`-p ${other}\`.`) ??
      suggestion(name, others) ??
      'Start it with `docker compose up -d`.',
  );
}
