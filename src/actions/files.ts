import { setTimeout as sleep } from 'node:timers/promises';
import type { Context } from '../docker/context';
import { readPlatform } from '../docker/platform';
import type { FileOptions, StepInfo } from '../model/api';
import { tryOrUndefined, messageWithHint, ProblemsError } from '../model/errors';
import type { Declaration, SessionSet } from '../model/spec';
import { bringUp, planSet, takeSetDown } from '../reconcile/operations/sets';
import type { Plan } from '../reconcile/plan/steps';
import { toStepInfo } from '../reconcile/report/info';
import { notesAfter } from '../reconcile/report/older-connections';
import { requireFile } from '../spec/text-file';
import { mapLimited } from '../util/collections';
import { contextFor, withContext, type Client } from './client';
import { requestKeeper } from './mending';

const ENGINE_WAIT_MS = 5000;

async function load(client: Client, path: string): Promise<SessionSet> {
  const { loadFile } = await import('../spec/file');
  const { withComposeProject } = await import('../spec/file-project');
  const file = loadFile(path, client.invocation);
  for (const warning of file.warnings) client.progress.note(warning);
  return withComposeProject(file, client.invocation);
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
): Promise<StepInfo[]> {
  return withContext(client, options, async (context) => {
    const steps = await work(context, options.file ?? requireFile(client.invocation));
    context.signal.throwIfAborted();
    for (const { declaration, notes = [] } of steps.filter(({ action }) => action !== 'keep')) {
      for (const text of notes) client.progress.note(`${declaration.name}: ${text}`);
    }
    return steps.map(toStepInfo);
  });
}

export function plan(client: Client, options: FileOptions = {}): Promise<StepInfo[]> {
  return withFile(client, options, async (context, path) => {
    const set = await load(client, path);
    const steps = await planSet({ ...context, isDryRun: true }, set, options.sessions);
    return steps.map((step) => ({ ...step, session: undefined }));
  });
}

export function up(client: Client, options: FileOptions = {}): Promise<StepInfo[]> {
  return withFile(client, options, async (context, path) => {
    const steps = await bringUp(context, await load(client, path), options.sessions);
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
): Promise<SessionSet> {
  const set = await load(client, path ?? requireFile(client.invocation));
  if (offline) return set;
  if (!(await doesEngineAnswer(client))) {
    client.progress.note('No engine answers, so ports and targets were not checked against one.');
    return set;
  }
  const steps = await planSet({ ...contextFor(client), isDryRun: true }, set);
  const problems = steps
    .filter(({ error }) => error)
    .map(({ declaration, error }) => `${declaration.name}: ${messageWithHint(error)}`);
  if (problems.length > 0) throw new ProblemsError(problems);
  return set;
}
