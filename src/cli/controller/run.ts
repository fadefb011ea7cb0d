import { existsSync } from 'node:fs';
import type { Logger } from 'pino';
import { explain, PortsideError } from '../../model/errors';
import { fullName } from '../../model/session';
import { quote } from '../../model/text';
import type { Context } from '../../sessions/context';
import { Controller, type Reporter } from '../../sessions/controller/controller';
import { findFile } from '../../sources/text-file';
import { labelPolicy, type LabelLimits } from '../../sources/label-policy';
import { DONE } from '../file-command';
import { portLines } from '../session-view';
import { followFile } from './follow-file';
import { createLogger } from './logger';
import { serveMonitor, type Figures } from './monitor';

export interface ControllerFlags extends LabelLimits {
  file?: string;
  listen?: string;
  resync: string;
  logLevel: string;
}

function reporterFor(log: Logger, figures: Figures): Reporter {
  let lastFault: string | undefined;
  return {
    disconnected(reason) {
      figures.connected = false;
      if (reason !== lastFault) log.warn({ reason }, 'the engine does not answer; trying again');
      lastFault = reason;
    },
    passed(healths) {
      if (!figures.connected) log.info('watching the engine');
      Object.assign(figures, { connected: true, healths, passes: figures.passes + 1 });
      lastFault = undefined;
    },
    badLabel(container, problem) {
      figures.badLabels++;
      log.warn({ container }, problem);
    },
    result({ identity, action, session, waitsFor, notes = [], error }, isNews) {
      const labels = `{action="${action}",result="${error ? 'failed' : 'done'}"}`;
      figures.steps.set(labels, (figures.steps.get(labels) ?? 0) + 1);
      const about = { session: fullName(identity) };
      if (error) log[isNews ? 'error' : 'debug'](about, `cannot ${action} it: ${explain(error)}`);
      else if (waitsFor) log.info({ ...about, reason: waitsFor }, 'waiting');
      else log.info({ ...about, ports: session && portLines(session).join(', ') }, DONE[action]);
      for (const text of notes) log.info(about, text);
    },
  };
}

export async function runController(context: Context, flags: ControllerFlags): Promise<void> {
  const resyncMs = Number(flags.resync) * 1000;
  if (!(resyncMs >= 1000 && resyncMs <= 86_400_000))
    throw new PortsideError(`--resync takes 1 to 86400 seconds, not ${quote(flags.resync)}`);
  const path = flags.file ?? findFile();
  if (path !== undefined && path !== '-' && !existsSync(path))
    throw new PortsideError(`there is no file ${path}`);
  const policy = labelPolicy(flags);
  const log = createLogger(flags.logLevel);
  const figures: Figures = {
    connected: false,
    fileIsValid: true,
    passes: 0,
    badLabels: 0,
    healths: [],
    steps: new Map(),
  };
  const server = flags.listen === undefined ? undefined : await serveMonitor(flags.listen, figures);

  const progress = {
    note: (text: string) => log.info(text),
    step: (text: string) => log.debug(text),
    detail: (text: string) => log.debug(text),
  };
  const controller = new Controller(
    { ...context, progress, byController: true },
    reporterFor(log, figures),
    resyncMs,
    policy,
  );
  if (path !== undefined) {
    followFile(path, resyncMs, {
      loaded(file) {
        figures.fileIsValid = true;
        for (const warning of file.warnings) log.warn({ file: path }, warning);
        log.info(
          { file: path, set: file.name, sessions: file.declarations.length },
          'read the file',
        );
        controller.setFile(file);
      },
      invalid(problems) {
        figures.fileIsValid = false;
        log.error(
          { file: path, problems },
          'the file is invalid; the last good one stays in force',
        );
      },
    });
  }
  await controller.run();
  server?.close();
  log.info('stopped; the sessions keep running');
}
