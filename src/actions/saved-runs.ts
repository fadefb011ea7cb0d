import type { Launch } from '../connect/command';
import { chooseRuns, lineOf, runFor } from '../dev/choose';
import { together } from '../dev/together';
import type { Progress } from '../docker/context';
import { messageWithHint, ProblemsError } from '../model/errors';
import type { SavedRun } from '../spec/saved-runs';
import { findFile, requireFile } from '../spec/text-file';
import type { Client } from './client';
import { run, type RunRequest } from './connections';
import { loadAlone } from './files';

export interface NamedRun extends RunRequest {
  name: string;
}

async function readRuns(client: Client, path: string): Promise<SavedRun[]> {
  const { runs } = await loadAlone(client, path);
  client.options.onFileRead?.();
  return runs;
}

function toRequest({ invocation }: Client, saved: SavedRun): NamedRun {
  return { ...saved, line: lineOf(saved, invocation.env), isSaved: true };
}

/** The runs of a file that are named, or else all of them. */
export async function savedRuns(
  client: Client,
  names: string[],
  file?: string,
): Promise<NamedRun[]> {
  const path = file ?? requireFile(client.invocation);
  return chooseRuns(await readRuns(client, path), names, path).map((each) =>
    toRequest(client, each),
  );
}

/** The run that this folder's file saves for a service, if there is one. */
export async function savedRunFor(client: Client, service: string): Promise<NamedRun | undefined> {
  const path = findFile(client.invocation);
  const saved = path === undefined ? undefined : runFor(await readRuns(client, path), service);
  return saved && toRequest(client, saved);
}

/** The runs share one terminal, so each note says whose it is. */
function named(progress: Progress, name: string): Progress {
  return {
    step: (text) => progress.step(text),
    detail: (text) => progress.detail(text),
    note: (text) => progress.note(`${name}: ${text}`),
    info: (text) => progress.info(`${name}: ${text}`),
  };
}

/** `portside dev`: starts all runs or none, and returns their exit statuses when the last has ended. */
export async function runTogether(
  client: Client,
  requests: NamedRun[],
  runCommand: (request: NamedRun, launch: Launch) => Promise<number>,
): Promise<number[]> {
  const results = await together(requests, (request, wait) =>
    run(
      client,
      request,
      async (launch) => ((await wait()) ? runCommand(request, launch) : 1),
      named(client.progress, request.name),
    ),
  );
  const problems = results.flatMap((result, index) =>
    result.status === 'rejected'
      ? `${requests[index]?.name ?? ''}: ${messageWithHint(result.reason)}`
      : [],
  );
  client.options.signal?.throwIfAborted();
  if (problems.length > 0) throw new ProblemsError(problems);
  return results.flatMap((result) => (result.status === 'fulfilled' ? result.value : []));
}
