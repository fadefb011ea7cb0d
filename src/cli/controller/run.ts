import { existsSync } from 'node:fs';
import type { Logger } from 'pino';
import { explain, PortsideError } from '../../model/errors';
import { fullName } from '../../model/session';
import { quote } from '../../model/text';
import type { Context } from '../../sessions/context';
import { Controller, type Reporter } from '../../sessions/controller/controller';
import { labelPolicy, type LabelLimits } from '../../sources/label-policy';
import { findFile } from '../../sources/text-file';
import { DONE } from '../file-command';
import { portLines } from '../session-view';
import { followFile } from './follow-file';
import { createLogger } from './logger';
import { Metrics, serveMonitor } from './monitor';

export interface ControllerFlags extends LabelLimits {
  file?: string;
  listen?: string;
  resync: string;
  logLevel: string;
}

function reporterFor(log: Logger, metrics: Metrics): Reporter {
  let lastFault: string | undefined;
  return {
    disconnected(reason) {
      metrics.isConnected = false;
      if (reason !== lastFault) log.warn({ reason }, 'the engine does not answer; trying again');
      lastFault = reason;
    },
    passed(healths) {
      if (!metrics.isConnected) log.info('watching the engine');
      metrics.isConnected = true;
      metrics.passes.inc();
      metrics.count(healths);
      lastFault = undefined;
    },
    badLabel(container, problem) {
      metrics.badLabels.inc();
      log.warn({ container }, problem);
    },
    result({ identity, action, session, waitsFor, notes = [], error }, isNews) {
      metrics.steps.inc({ action, result: error ? 'failed' : 'done' });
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
  const metrics = new Metrics();
  const server = flags.listen === undefined ? undefined : await serveMonitor(flags.listen, metrics);

  const progress = {
    note: (text: string) => log.info(text),
    step: (text: string) => log.debug(text),
    detail: (text: string) => log.debug(text),
  };
  const controller = new Controller(
    { ...context, progress, byController: true },
    reporterFor(log, metrics),
    resyncMs,
    policy,
  );
  if (path !== undefined) {
    followFile(path, resyncMs, {
      loaded(file) {
        metrics.fileValid.set(1);
        for (const warning of file.warnings) log.warn({ file: path }, warning);
        log.info(
          { file: path, set: file.name, sessions: file.declarations.length },
          'read the file',
        );
        controller.setFile(file);
      },
      invalid(problems) {
        metrics.fileValid.set(0);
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
