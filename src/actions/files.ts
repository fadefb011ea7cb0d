import { setTimeout as sleep } from 'node:timers/promises';
import { listUserContainers } from '../docker/containers';
import type { Context } from '../docker/context';
import { readPlatform } from '../docker/platform';
import type { FileOptions, StepInfo } from '../model/api';
import { tryOrUndefined, messageWithHint, ProblemsError } from '../model/errors';
import type { Declaration, SessionSet } from '../model/spec';
import { bringUp, planSet, takeSetDown } from '../reconcile/operations/sets';
import type { Plan, Step } from '../reconcile/plan/steps';
import { notesAfter } from '../reconcile/report/older-connections';
import { toPlannedStepInfo, toStepInfo } from '../reconcile/report/steps';
import type { LoadedFile } from '../spec/file';
import { requireFile } from '../spec/text-file';
import { mapLimited } from '../util/collections';
import { contextFor, withContext, type Client } from './client';
import { requestKeeper } from './repairs';

const ENGINE_WAIT_MS = 5000;

/** Reads a file and passes on its warnings. Compose is not asked. */
export async function loadAlone(client: Client, path: string): Promise<LoadedFile> {
  const { loadFile } = await import('../spec/file');
  const file = loadFile(path, client.invocation);
  for (const warning of file.warnings) client.progress.note(warning);
  return file;
}

async function load(client: Client, path: string): Promise<LoadedFile> {
  const { withComposeProject } = await import('../spec/file-project');
  return withComposeProject(await loadAlone(client, path), client.invocation);
}

/** Warns of names in the file that match no container or service. Without a context, the engine is not asked. */
async function warnOfNames(client: Client, file: LoadedFile, context?: Context): Promise<void> {
  const { warnOfUnknownNames } = await import('../spec/unknown-names');
  const containers = context && (await listUserContainers(context.engine));
  for (const text of warnOfUnknownNames(file, containers)) client.progress.note(`Warning: ${text}`);
}

/** Returns the file's sessions, with a refusal for each change that a controller would undo. */
async function forEngine(
  client: Client,
  { engine }: Context,
  file: LoadedFile,
): Promise<SessionSet> {
  client.options.onFileRead?.();
  const { findOverruled } = await import('../controller/overruled');
  return { ...file, refusals: await findOverruled(engine, file, client.invocation) };
}

async function planFile(
  client: Client,
  context: Context,
  file: LoadedFile,
  only?: readonly string[],
): Promise<Plan> {
  const set = await forEngine(client, context, file);
  const steps = await planSet({ ...context, isDryRun: true }, set, only);
  // A step that fails says what is wrong with its names.
  const passing = steps.filter(({ action, error }) => action !== 'remove' && !error);
  await warnOfNames(
    client,
    { ...file, declarations: passing.map(({ declaration }) => declaration) },
    context,
  );
  return steps;
}

/** A file's sessions, or none if it is invalid. Explaining its faults is left to `validate`. */
export async function declaredIn(client: Client, path: string | undefined): Promise<Declaration[]> {
  if (!path) return [];
  const { loadFile } = await import('../spec/file');
  return tryOrUndefined(() => loadFile(path, client.invocation).declarations) ?? [];
}

/** Finds the file, does the work, and passes on the notes of each step that changed something. */
function withFile(
  client: Client,
  options: FileOptions,
  work: (context: Context, path: string) => Promise<Plan>,
  toInfo: (step: Step) => StepInfo = toStepInfo,
): Promise<StepInfo[]> {
  return withContext(client, options, async (context) => {
    const steps = await work(context, options.file ?? requireFile(client.invocation));
    context.signal.throwIfAborted();
    for (const { declaration, notes = [] } of steps.filter(({ action }) => action !== 'keep')) {
      for (const text of notes) client.progress.note(`${declaration.name}: ${text}`);
    }
    return steps.map(toInfo);
  });
}

export function plan(client: Client, options: FileOptions = {}): Promise<StepInfo[]> {
  const work = async (context: Context, path: string): Promise<Plan> =>
    planFile(client, context, await load(client, path), options.sessions);
  return withFile(client, options, work, toPlannedStepInfo);
}

export function up(client: Client, options: FileOptions = {}): Promise<StepInfo[]> {
  return withFile(client, options, async (context, path) => {
    const set = await forEngine(client, context, await load(client, path));
    const steps = await bringUp(context, set, options.sessions);
    await requestKeeper(client, context);
    return mapLimited(steps, async (step) => ({
      ...step,
      notes: await notesAfter(context.engine, step),
    }));
  });
}

export function down(client: Client, options: FileOptions = {}): Promise<StepInfo[]> {
  return withFile(client, options, async (context, path) => {
    const { readOwner } = await import('../spec/outline');
    const { sessions = [] } = options;
    const owner = readOwner(path, client.invocation);
    // Standard input can be read only once.
    const declared = sessions.length > 0 && path !== '-' ? await declaredIn(client, path) : [];
    return takeSetDown(context, owner, sessions, declared);
  });
}

async function doesEngineAnswer(client: Client): Promise<boolean> {
  const answer = withContext(client, {}, ({ engine }) => readPlatform(engine)).catch(
    () => undefined,
  );
  return (await Promise.race([answer, sleep(ENGINE_WAIT_MS)])) !== undefined;
}

/** Checks a file. Unless `offline`, it also refuses what `up` would refuse on this engine. */
export async function validate(
  client: Client,
  path: string | undefined,
  offline?: boolean,
): Promise<LoadedFile> {
  const set = await load(client, path ?? requireFile(client.invocation));
  const { warnOfUnknownServices } = await import('../dev/check');
  for (const text of await warnOfUnknownServices(set.runs, client.invocation)) {
    client.progress.note(`Warning: ${text}`);
  }
  if (offline || !(await doesEngineAnswer(client))) {
    if (!offline) {
      client.progress.note('No engine answers, so ports and targets were not checked against one.');
    }
    await warnOfNames(client, set);
    return set;
  }
  const steps = await planFile(client, contextFor(client), set);
  const problems = steps
    .filter(({ error }) => error)
    .map(({ declaration, error }) => `${declaration.name}: ${messageWithHint(error)}`);
  if (problems.length > 0) throw new ProblemsError(problems);
  return set;
}
