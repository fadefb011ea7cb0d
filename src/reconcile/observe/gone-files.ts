import { existsSync } from 'node:fs';
import { isAbsolute, parse } from 'node:path';
import type { Context } from '../../docker/context';
import type { Session } from '../../model/session';
import type { ControllerReport } from '../../state/controller-reports';
import { stateFolderId } from '../../state/folders';

/**
 * Whether the file that declared a session is gone, so that nothing could start the session again. Only the user who
 * applied the file can tell, since its path means nothing on another machine.
 */
export function hasLostFile(
  { home }: Context,
  { set, origin: { file, home: appliedBy } }: Session,
  reports: ControllerReport[],
): boolean {
  if (!file || !isAbsolute(file) || appliedBy !== stateFolderId(home)) return false;
  // A controller keeps its last good reading of a file, and may have it in another folder, or renamed to .yml.
  const isFollowed = reports.some(
    ({ file: followed }) => followed?.set === set && parse(followed.path).name === parse(file).name,
  );
  return !isFollowed && !existsSync(file);
}
