import { namesOf } from '../util/collections';
import { quote, suggestion } from '../util/text';

/** What went wrong, for programs. Later releases may add codes, and change none. */
export type ErrorCode =
  | 'INVALID'
  | 'NOT_FOUND'
  | 'NOT_RUNNING'
  | 'AMBIGUOUS'
  | 'PORT_IN_USE'
  | 'CONFLICT'
  | 'REFUSED'
  | 'ENGINE_UNREACHABLE'
  | 'ENGINE_ERROR'
  | 'IMAGE_UNAVAILABLE'
  | 'START_FAILED'
  | 'TIMEOUT'
  | 'ABORTED';

/** Matches the messages with which the engine, socat and Windows say that a port is in use. */
export const PORT_IS_TAKEN =
  /already (allocated|in use)|address in use|only one usage of each socket/i;

/** A failure to show the user: what happened to what, and in `hint` what to do next. */
export class PortsideError extends Error {
  override name: string = 'PortsideError';

  constructor(
    message: string,
    readonly hint?: string,
    readonly code: ErrorCode = 'REFUSED',
  ) {
    super(message);
  }
}

export class InvalidError extends PortsideError {
  override readonly code: ErrorCode = 'INVALID';
}

/** Several faults of one input, each on a line of its own. */
export class ProblemsError extends InvalidError {
  constructor(readonly problems: string[]) {
    super(problems.join('\n'));
  }
}

/**
 * A container that the session needs is not running. A command fails on this error, while a session
 * from a file or a label waits.
 */
export class NotUpError extends PortsideError {
  override readonly code: ErrorCode = 'NOT_RUNNING';
}

/** Nothing has this name, so it may be mistyped. */
export class UnknownNameError extends NotUpError {
  override readonly code: ErrorCode = 'NOT_FOUND';

  constructor(
    message: string,
    readonly nearMatch: string | undefined,
    otherwise?: string,
  ) {
    super(message, nearMatch ?? otherwise);
  }
}

/** A port or a name is in use. If a session has it, a plan may change that session first. */
export class TakenError extends PortsideError {
  constructor(
    message: string,
    hint: string,
    code: ErrorCode,
    readonly bySession?: string,
  ) {
    super(message, hint, code);
  }
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

/** The message and its hint as one line, for a log or a list of problems. */
export function messageWithHint(error: unknown): string {
  const hint = error instanceof PortsideError ? error.hint : undefined;
  return hint ? `${messageOf(error)}. ${hint}` : messageOf(error);
}

/** The code of an error from the system. */
export function codeOf(error: unknown): string | undefined {
  const hasCode = error instanceof Error && 'code' in error && !(error instanceof PortsideError);
  return hasCode ? String(error.code) : undefined;
}

const FILE_FAULTS: Record<string, string> = {
  ENOENT: 'no such file or folder',
  EACCES: 'permission denied',
  EROFS: 'the file system is read-only',
  EISDIR: 'it is a folder',
  ENOSPC: 'the disk is full',
  EPIPE: 'its reader has left',
};

export function fileError(verb: string, path: string, error: unknown): PortsideError {
  const cause = FILE_FAULTS[codeOf(error) ?? ''] ?? messageOf(error);
  return new InvalidError(`cannot ${verb} ${path}: ${cause}`);
}

/** Returns undefined if `read` throws. */
export function tryOrUndefined<T>(read: () => T): T | undefined {
  try {
    return read();
  } catch {
    return undefined;
  }
}

/**
 * Returns the error for a name that nothing has. The hint suggests a similar name, or else `lister`, the
 * command that lists the names.
 */
export function unknownName(
  what: string,
  name: string,
  known: { name: string }[],
  lister: string,
): Error {
  const fault = `there is no ${what} named ${quote(name)}`;
  return new UnknownNameError(
    fault,
    suggestion(name, namesOf(known)),
    `List them with \`${lister}\`.`,
  );
}

export function unknownService(project: string, name: string, known: string[]): Error {
  const candidates = known.map((each) => ({ name: each }));
  return unknownName(`service of ${project}`, name, candidates, 'docker compose ps');
}
