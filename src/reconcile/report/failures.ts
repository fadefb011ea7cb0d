import { NotUpError } from '../../model/errors';
import { fullName, newSession, type Session } from '../../model/session';
import type { ControllerReport } from '../../state/controller-reports';
import { unique, uniqueBy } from '../../util/collections';
import { isNamed } from './select';

/** What is wrong with the labels and the files that controllers read. */
export function describeBadInput(reports: ControllerReport[]): string[] {
  return unique(
    reports.flatMap(({ file, labels }) => [
      ...(file?.problems ?? []).map(
        (problem) =>
          `The controller's file is invalid, so ${file?.set ? 'the last good one stays in force' : 'its sessions are not started'}: ${problem}`,
      ),
      ...labels.map(({ container, problem }) => `A label of ${container} is refused: ${problem}`),
    ]),
  );
}

export function describeFailedSessions(reports: ControllerReport[]): string[] {
  return unique(
    reports.flatMap(({ sessions }) =>
      sessions.map(({ declaration, reason }) => `${fullName(declaration)}: ${reason}`),
    ),
  );
}

/**
 * Returns the running sessions and, with no sidecars, those of labels and files that a controller fails to
 * start. A failing session's sidecars are left out, since they may be gone before a command gets to them.
 */
export function withUnstarted(reports: ControllerReport[], running: Session[]): Session[] {
  const failed = reports
    .flatMap(({ sessions }) => sessions.map(({ declaration }) => newSession(declaration)))
    .filter(({ source }) => source === 'label' || source === 'file');
  return uniqueBy([...failed, ...running], ({ id }) => id);
}

/** Throws the controller's reason, if `text` names a session that a controller has failed to start. */
export function refuseUnstarted(
  reports: ControllerReport[],
  running: Session[],
  text: string,
): void {
  if (running.some((each) => isNamed(each, text))) return;
  const failure = reports
    .flatMap(({ sessions }) => sessions)
    .find(({ declaration }) => isNamed(newSession(declaration), text));
  if (failure) {
    throw new NotUpError(`${fullName(failure.declaration)} is broken: ${failure.reason}`);
  }
}
