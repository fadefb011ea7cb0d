import type { InProject, Trace, TraceOptions, TraceSummary } from '../model/api';
import { parseDuration } from '../model/duration';
import { InvalidError } from '../model/errors';
import type { ReplayPlan } from '../replay/replay';
import type { Choice } from '../replay/steps';
import { toIterable } from '../trace/iterable';
import type { TraceOutput, TraceRequest } from '../trace/trace';
import { withContext, type Client } from './client';

/** The options that only the command line gives. */
export type TraceView = Pick<TraceRequest, 'isGrouped'> & { headers?: boolean; har?: boolean };

/** Runs until the signal is aborted. `outputFor` is called once it is known which project is meant. */
export function trace(
  client: Client,
  services: string[],
  options: TraceOptions & TraceView,
  outputFor: (project: string) => Promise<TraceOutput> | TraceOutput,
): Promise<TraceSummary> {
  return withContext(client, options, async (context) => {
    if (!services.every((each: unknown) => typeof each === 'string')) {
      throw new InvalidError(
        'a service must be given by its name',
        'The options come second, as in `trace([], { project })`.',
      );
    }
    const { slow, failed, full = false, headers = full, har = false, isGrouped } = options;
    const slowMs = slow === undefined ? undefined : parseDuration(slow, 'slow');
    const { findScope } = await import('../connect/scope');
    const { project } = await findScope(context, client.invocation, options.project, services);
    const module = await import('../trace/trace');
    const detail = { full, headers, har };
    const request = { project, services, slowMs, failed, isGrouped, detail };
    return module.trace(context, request, await outputFor(project));
  });
}

export function traceAsIterable(
  client: Client,
  services: string | readonly string[] = [],
  { project, slow, failed, full, signal }: TraceOptions = {},
): Trace {
  return toIterable((output, stopped) => {
    const either = AbortSignal.any(signal ? [signal, stopped] : [stopped]);
    const options = { project, slow, failed, full, signal: either };
    return trace(client, [services].flat(), options, () => output);
  });
}

export function planReplay(
  client: Client,
  file: string,
  choice: Choice & InProject,
): Promise<ReplayPlan> {
  return withContext(client, {}, async (context) => {
    const module = await import('../replay/replay');
    return module.planReplay(context, client.invocation, file, choice);
  });
}
