import { messageWithHint, PortsideError, tryOrUndefined } from '../../model/errors';
import type { ComposeFile } from '../../model/inventory';
import { askCompose, type ComposeAnswer, type ComposeInvocation } from './ask';
import { readWithoutCompose } from './fallback';
import { asShellSeesIt, locateComposeFiles } from './locate';
import { summarize } from './model';

export interface ComposeProject extends ComposeFile, ComposeAnswer {
  files: string[];
}

/**
 * Returns the project that `docker compose` would act on in a folder, or undefined if it would find
 * none. `remedy` is the hint of the error that is thrown if the project's files cannot be read.
 */
export async function findComposeProject(
  given: ComposeInvocation,
  remedy: string,
  signal?: AbortSignal,
): Promise<ComposeProject | undefined> {
  const invocation = { ...given, ...asShellSeesIt(given) };
  const located = tryOrUndefined(() => ({ location: locateComposeFiles(invocation) }));
  if (located && !located.location) return undefined;

  const answer = await askCompose(invocation, signal);
  const { config } = answer;
  if (!(config instanceof Error) && typeof config.name === 'string') {
    const { folder = invocation.cwd, files = [] } = located?.location ?? {};
    return { ...summarize([config], config.name, folder), ...answer, files };
  }

  // Compose may be missing, or fail on a variable that only the project's start had.
  try {
    const location = locateComposeFiles(invocation);
    return location && { ...readWithoutCompose(location), ...answer, files: location.files };
  } catch (error) {
    const also = config instanceof Error ? `, and ${config.message}` : '';
    const message = `cannot tell this folder's Compose project: ${messageWithHint(error)}${also}`;
    throw new PortsideError(message, remedy, 'INVALID');
  }
}
