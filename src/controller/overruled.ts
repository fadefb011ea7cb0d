// A controller keeps a file's sessions as it reads the file, and it does not have the variables of the user's shell.
import { basename } from 'node:path';
import type { Engine } from '../docker/client';
import { PortsideError, tryOrUndefined } from '../model/errors';
import { fingerprint } from '../model/spec';
import { loadFile, type LoadedFile } from '../spec/file';
import type { Invocation } from '../spec/text-file';
import { readReports } from '../state/controller-reports';
import { unique } from '../util/collections';
import { formatList } from '../util/text';

/**
 * Returns an error, by session name, for each of the file's sessions that a controller reads differently and
 * would undo.
 */
export async function findOverruled(
  engine: Engine,
  file: LoadedFile,
  invocation: Invocation,
): Promise<Map<string, PortsideError>> {
  const overruled = new Map<string, PortsideError>();
  for (const { file: followed } of await readReports(engine)) {
    // A controller in a container may have the folder at another path.
    if (followed?.set !== file.name || basename(followed.path) !== basename(file.path)) continue;
    const env = followed.environment;
    const differing = unique([...Object.keys(file.environment), ...Object.keys(env)]).filter(
      (name) => file.environment[name] !== env[name],
    );
    if (differing.length === 0) continue;
    const theirs = tryOrUndefined(() => loadFile(file.path, { ...invocation, env }).declarations);
    const versions = new Map(theirs?.map((each) => [each.name, fingerprint(each)]));
    const remedy = differing.some((name) => name in env)
      ? 'Start the controller with the same value'
      : 'Put the value in .env beside the file';
    const error = new PortsideError(
      `a controller follows this file with another value of ${formatList(differing)}, and would undo this`,
      `${remedy}, or stop the controller.`,
      'CONFLICT',
    );
    for (const declaration of file.declarations) {
      const { name } = declaration;
      if (versions.get(name) !== fingerprint(declaration)) overruled.set(name, error);
    }
  }
  return overruled;
}
