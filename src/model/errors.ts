/** A failure to show the user: what happened to what, and in `hint` what to do next. */
export class PortsideError extends Error {
  constructor(
    message: string,
    readonly hint?: string,
  ) {
    super(message);
  }
}

/** What a session needs is not up. A command fails on this; a declared session waits. */
export class NotUpError extends PortsideError {}

/** Nothing has this name, so it may be mistyped. */
export class UnknownNameError extends NotUpError {
  constructor(
    message: string,
    readonly nearMatch: string | undefined,
    otherwise: string,
  ) {
    super(message, nearMatch ?? otherwise);
  }
}

/** Several faults of one input, each on a line of its own. */
export class ProblemsError extends PortsideError {
  constructor(readonly problems: string[]) {
    super(problems.join('\n'));
  }
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

/** The message and its hint as one line, for a log or a list of problems. */
export function explain(error: unknown): string {
  const hint = error instanceof PortsideError ? error.hint : undefined;
  return hint ? `${messageOf(error)}. ${hint}` : messageOf(error);
}

export function codeOf(error: unknown): string | undefined {
  return error instanceof Error && 'code' in error ? String(error.code) : undefined;
}

const FILE_FAULTS: Record<string, string> = {
  ENOENT: 'no such file or folder',
  EACCES: 'permission denied',
  EISDIR: 'it is a folder',
  ENOSPC: 'the disk is full',
  EPIPE: 'its reader has left',
};

export function fileError(verb: string, path: string, error: unknown): PortsideError {
  const cause = FILE_FAULTS[codeOf(error) ?? ''] ?? messageOf(error);
  return new PortsideError(`cannot ${verb} ${path}: ${cause}`);
}
