import { delimiter } from 'node:path';
import { unique } from '../model/collections';
import { InvalidError, NotUpError, PortsideError } from '../model/errors';
import { composeService, type ComposeFile } from '../model/inventory';
import { isDockerName, projectsIn } from '../model/names';
import type { Listing } from '../model/snapshot';
import { quote, suggestion } from '../model/text';
import { findComposeFile } from '../spec/compose-file';
import type { Surroundings } from '../spec/text-file';

export interface Project {
  name: string;
  /** Its Compose file, and where `docker compose` would find that. */
  file?: ComposeFile;
  around: Surroundings;
  /** The services that have a container. */
  created: string[];
}

/** The project that is named, or else the one that `docker compose` would act on here. */
export function findProject(here: Surroundings, { containers }: Listing, given?: string): Project {
  const local = findComposeFile(here);
  const name = given ?? local?.project ?? here.env.COMPOSE_PROJECT_NAME;
  if (!name)
    throw new PortsideError(
      'there is no Compose file in this folder or above it',
      'Name the project with -p. `docker compose ls` lists them.',
      'NOT_FOUND',
    );
  if (!isDockerName(name)) throw new InvalidError(`${quote(name)} is not a project's name`);
  const members = containers.filter((each) => composeService(each)?.project === name);
  const created = unique(members.flatMap((each) => composeService(each)?.name ?? []));
  const label = (key: string): string | undefined =>
    members[0]?.labels[`com.docker.compose.project.${key}`];
  const [cwd, files] = [label('working_dir'), label('config_files')];
  if (!cwd || !files || cwd === local?.folder) return { name, file: local, around: here, created };
  const around = { cwd, env: { ...here.env, COMPOSE_FILE: files.replaceAll(',', delimiter) } };
  return { name, file: findComposeFile(around), around, created };
}

export function requireUp({ name, file, created }: Project, listing: Listing): void {
  const { containers, networks } = listing;
  if (created[0] ?? networks.some(({ project }) => project === name)) return;
  const others = unique(containers.flatMap((each) => composeService(each)?.project ?? []));
  const [startedHere] = projectsIn(containers, file?.folder);
  throw new NotUpError(
    `the Compose project ${name} is not up`,
    (startedHere && `This folder's runs as ${startedHere}: add \`-p ${startedHere}\`.`) ??
      suggestion(name, others) ??
      'Start it with `docker compose up -d`.',
  );
}
