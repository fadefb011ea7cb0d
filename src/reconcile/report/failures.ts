import { fullName } from '../../model/session';
import type { ControllerReport } from '../../state/controller-reports';
import { unique } from '../../util/collections';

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
