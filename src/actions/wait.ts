// The polling behind `status --wait`.
import { setTimeout as sleep } from 'node:timers/promises';
import type { Context } from '../docker/context';
import type { SessionInfo } from '../model/api';
import { InvalidError, PortsideError } from '../model/errors';
import { fullName, type Session } from '../model/session';
import { formatList } from '../util/text';

const DEFAULT_SECONDS = 60;
const MAX_SECONDS = 86_400;
const POLL_MS = 200;

function describeUnsettled(session: SessionInfo): string {
  const { reason, warning } = session;
  return `${fullName(session)} (${warning ?? reason ?? 'a change is under way'})`;
}

/** Reads the sessions until all have settled, and returns that reading. `describeKeeping` says what repairs them. */
export async function untilSettled<T extends { sessions: [Session, SessionInfo][] }>(
  { signal, progress }: Context,
  read: () => Promise<T>,
  describeKeeping: (found: T) => Promise<string>,
  seconds: number = DEFAULT_SECONDS,
): Promise<T> {
  if (typeof seconds !== 'number' || !(seconds >= 0 && seconds <= MAX_SECONDS)) {
    throw new InvalidError(`--wait-timeout takes a number of seconds, from 0 to ${MAX_SECONDS}`);
  }
  const deadline = performance.now() + seconds * 1000;
  for (;;) {
    const found = await read();
    const unsettled = found.sessions.flatMap(([, info]) => (info.settled ? [] : info));
    if (unsettled.length === 0) return found;
    if (performance.now() >= deadline) {
      throw new PortsideError(
        `not settled after ${seconds} s: ${formatList(unsettled.map(describeUnsettled))}`,
        await describeKeeping(found),
        'TIMEOUT',
      );
    }
    progress.step(`Waiting for ${formatList(unsettled.map(fullName))}`);
    await sleep(POLL_MS, undefined, { signal });
  }
}
