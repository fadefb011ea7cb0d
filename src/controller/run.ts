import { existsSync } from 'node:fs';
import { resolve } from 'node:path';
import type { Logger } from 'pino';
import type { Context } from '../docker/context';
import { explain, PortsideError } from '../model/errors';
import { fullName } from '../model/session';
import { quote } from '../model/text';
import { DONE, portLines, toInfo } from '../reconcile/info';
import type { LoadedFile } from '../spec/file';
import { labelPolicy, type LabelLimits } from '../spec/label-policy';
import { findFile, type Surroundings } from '../spec/text-file';
import { Controller, type Reporter } from './controller';
import { followFile } from './follow-file';
import { Metrics, serveMonitor } from './monitor';

export interface ControllerOptions extends LabelLimits {
  file?: string;
  listen?: string;
  resync: string;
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
    result({ declaration, action, session, waitsFor, notes = [], error }, isNews) {
      metrics.steps.inc({ action, result: error ? 'failed' : 'done' });
      const about = { session: fullName(declaration) };
      if (error) log[isNews ? 'error' : 'debug'](about, `cannot ${action} it: ${explain(error)}`);
      else if (waitsFor) log.info({ ...about, reason: waitsFor }, 'waiting');
      else
        log.info(
          { ...about, ports: session && portLines(toInfo(session)).join(', ') },
          DONE[action],
        );
      for (const text of notes) log.info(about, text);
    },
  };
}

export async function runController(
  context: Context,
  flags: ControllerOptions,
  around: Surroundings,
  log: Logger,
): Promise<void> {
  const resyncMs = Number(flags.resync) * 1000;
  if (!(resyncMs >= 1000 && resyncMs <= 86_400_000))
    throw new PortsideError(`--resync takes 1 to 86400 seconds, not ${quote(flags.resync)}`);
  const path = flags.file ?? findFile(around);
  if (path !== undefined && path !== '-' && !existsSync(resolve(around.cwd, path)))
    throw new PortsideError(`there is no file ${path}`);
  const policy = labelPolicy(flags);
  const metrics = new Metrics();
  const server = flags.listen === undefined ? undefined : await serveMonitor(flags.listen, metrics);

  const progress = {
    note: (text: string) => log.info(text),
    step: (text: string) => log.debug(text),
    detail: (text: string) => log.debug(text),
  };
  const onBad = (container: string, problem: string): void => {
    metrics.badLabels.inc();
    log.warn({ container }, problem);
  };
  const controller = new Controller(
    { ...context, progress, unattended: 'controller' },
    reporterFor(log, metrics),
    resyncMs,
    { labels: { policy, onBad } },
  );
  const onFile = (file: LoadedFile | string[]): void => {
    const about = log.child({ file: path });
    metrics.fileValid.set(Number(!Array.isArray(file)));
    if (Array.isArray(file))
      return about.error(
        { problems: file },
        'the file is invalid; the last good one stays in force',
      );
    for (const warning of file.warnings) about.warn(warning);
    about.info({ set: file.name, sessions: file.declarations.length }, 'read the file');
    controller.setFile(file);
  };
  if (path !== undefined) followFile(path, around, resyncMs, onFile);
  const staysAlive = setInterval(() => undefined, 2 ** 30);
  await controller.run();
  clearInterval(staysAlive);
  server?.close();
  log.info('stopped; the sessions keep running');
}
