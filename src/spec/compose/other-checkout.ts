// Two checkouts whose files give one project name are one project to Compose, so either folder means the same containers.
import { existsSync } from 'node:fs';
import {
  composeService,
  projectLabel,
  type ComposeFile,
  type Container,
} from '../../model/inventory';
import { isSameFolder } from './locate';

/** The folders other than `folder` from which the project's containers were started. */
export function otherFoldersOf(project: string, folder: string, containers: Container[]): string[] {
  return containers
    .filter((each) => composeService(each)?.project === project)
    .map((each) => projectLabel(each, 'working_dir') ?? folder)
    .filter((each) => !isSameFolder(each, folder));
}

/**
 * Returns a warning if a folder's project was started from another checkout. A folder that is not on this machine
 * is left out, since a project on a shared engine is often started elsewhere.
 */
export function otherCheckoutWarning(
  local: Pick<ComposeFile, 'project' | 'folder'> | undefined,
  containers: Container[],
): string | undefined {
  const other = local && otherFoldersOf(local.project, local.folder, containers).find(existsSync);
  return (
    other &&
    `The project ${local.project} was started from ${other}, so that checkout's containers are meant. \`portside isolate\` gives this one its own.`
  );
}
