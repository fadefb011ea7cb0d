import type { Logger } from 'pino';
import { loggedProgress, type Progress } from '../docker/context';
import { messageWithHint } from '../model/errors';
import { fullName } from '../model/session';
import { describeOperations } from '../reconcile/plan/operations';
import { portLines, toSessionInfo } from '../reconcile/report/info';
import { PAST_TENSE } from '../reconcile/report/steps';
import type { Reporter } from './controller';

export const WATCHING = 'watching the engine';

export type LogReporter = Required<Omit<Reporter, 'looked' | 'failing'>>;

export function progressTo(log: Logger): Progress {
  return loggedProgress(log.info.bind(log), log.debug.bind(log));
}

export function reporterTo(log: Logger): LogReporter {
  let isConnected = false;
  let lastFault: string | undefined;
  return {
    disconnected(reason) {
      if (reason !== lastFault) log.warn({ reason }, 'the engine does not answer; trying again');
      isConnected = false;
      lastFault = reason;
    },
    passed() {
      if (!isConnected) log.info(WATCHING);
      isConnected = true;
      lastFault = undefined;
    },
    result({ declaration, action, session, change, waitsFor, notes = [], error }, isNew) {
      const about = { session: fullName(declaration) };
      const ports = session && portLines(toSessionInfo(session)).join(', ');
      for (const text of change ? describeOperations(change) : []) log.debug(about, text);
      if (error) {
        log[isNew ? 'error' : 'debug'](about, `cannot ${action} it: ${messageWithHint(error)}`);
      } else if (waitsFor) {
        log.info({ ...about, reason: waitsFor }, 'waiting');
      } else {
        log.info({ ...about, ports }, PAST_TENSE[action]);
      }
      for (const text of notes) log.info(about, text);
    },
  };
}
