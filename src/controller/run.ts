import { resolve } from 'node:path';
import type { Logger } from 'pino';
import type { Context } from '../docker/context';
import { fullName } from '../model/session';
import { readTraffic } from '../reconcile/report/traffic';
import type { LoadedFile } from '../spec/file';
import type { Invocation } from '../spec/text-file';
import { EMPTY_REPORT, publishReport, type FollowedFile } from '../state/controller-reports';
import { hasLink } from '../transports';
import { digest, mapLimited } from '../util/collections';
import { keepingAlive } from '../util/keep-alive';
import { Controller, type Reporter } from './controller';
import { followFile } from './follow-file';
import { progressTo, reporterTo, type LogReporter } from './logging';
import { Metrics, serveMonitor } from './monitor';
import { checkOptions, type ControllerOptions } from './options';

function withMetrics({ engine }: Context, reporter: LogReporter, metrics: Metrics): Reporter {
  return {
    disconnected(reason) {
      metrics.isConnected = false;
      reporter.disconnected(reason);
    },
    passed(sessions, listing) {
      metrics.isConnected = true;
      metrics.passes.inc();
      metrics.count(sessions.map(([, health]) => health));
      metrics.readTraffic = () =>
        mapLimited(sessions, async ([session]) => [
          fullName(session),
          await readTraffic(engine, session),
        ]);
      reporter.passed(sessions, listing);
    },
    result(step, isNew) {
      metrics.steps.inc({ action: step.action, result: step.error ? 'failed' : 'done' });
      reporter.result(step, isNew);
    },
  };
}

export async function runController(
  context: Context,
  flags: ControllerOptions,
  invocation: Invocation,
  log: Logger,
): Promise<void> {
  const { resyncMs, path, policy, monitor } = checkOptions(flags, invocation);
  const metrics = new Metrics();
  const server = monitor && (await serveMonitor(monitor, metrics));

  const onBad = (container: string, problem: string): void => {
    metrics.badLabels.inc();
    log.warn({ container }, problem);
  };
  let followed: FollowedFile | undefined;
  let published: string | undefined;
  const failing: Reporter['failing'] = async (failures, isResync) => {
    const report = { ...failures, file: followed };
    if (isResync || digest(report) !== published) await publishReport(context.engine, report);
    published = digest(report);
  };
  const controller = new Controller(
    { ...context, progress: progressTo(log), unattended: 'controller' },
    { ...withMetrics(context, reporterTo(log), metrics), failing },
    {
      role: 'controller',
      env: invocation.env,
      resyncMs,
      labels: { policy, onBad },
      // Only the process at the end of a link can repair that link's sessions.
      pick: (all) => all.filter((each) => !hasLink(each)),
    },
  );
  const onFile = (file: LoadedFile | string[]): void => {
    const about = log.child({ file: path });
    metrics.fileValid.set(Number(!Array.isArray(file)));
    if (Array.isArray(file)) {
      followed = {
        path: resolve(invocation.cwd, path ?? ''),
        environment: {},
        ...followed,
        problems: file,
      };
      controller.wake();
      return about.error(
        { problems: file },
        'the file is invalid; the last good one stays in force',
      );
    }
    for (const warning of file.warnings) about.warn(warning);
    about.info({ set: file.name, sessions: file.declarations.length }, 'read the file');
    followed = { path: file.path, set: file.name, environment: file.environment, problems: [] };
    controller.setFile(file);
  };
  if (path !== undefined) await followFile(path, invocation, resyncMs, onFile);
  await keepingAlive(controller.run());
  // If the engine is gone, the report is cleared later, as a dead controller's.
  await publishReport(context.engine, EMPTY_REPORT).catch(() => undefined);
  server?.close();
  log.info('stopped; the sessions keep running');
}
