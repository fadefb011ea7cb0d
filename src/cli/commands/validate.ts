import { setTimeout as sleep } from 'node:timers/promises';
import type { Command } from 'commander';
import { readPlatform } from '../../engine/platform';
import { explain, ProblemsError } from '../../model/errors';
import type { SessionSet } from '../../model/spec';
import { count } from '../../model/text';
import type { Context } from '../../sessions/context';
import { planSet } from '../../sessions/sets';
import { addEngineCommand, contextFor, engineFor } from '../command';
import { addFileOptions, loadSet, type FileFlags } from '../file-command';
import { note, print, printJson } from '../terminal';

const ENGINE_WAIT_MS = 5000;

async function hasEngine(command: Command): Promise<boolean> {
  try {
    return Boolean(await Promise.race([readPlatform(engineFor(command)), sleep(ENGINE_WAIT_MS)]));
  } catch {
    return false;
  }
}

async function refuseFailures(context: Context, set: SessionSet): Promise<void> {
  const problems = (await planSet(context, set)).flatMap(({ identity, error }) =>
    error ? `${identity.name}: ${explain(error)}` : [],
  );
  if (problems.length > 0) throw new ProblemsError(problems);
}

export function register(program: Command): void {
  const command = addEngineCommand(program, 'validate', 'check portside.yaml', [
    'validate',
    'validate --offline --json   # with variables filled in',
  ]).option('--offline', 'check the file alone, and not against the engine');
  addFileOptions(command).action(async (flags: FileFlags & { offline?: boolean }) => {
    const set = await loadSet(flags);
    const { name, declarations } = set;
    if (!flags.offline) {
      if (await hasEngine(command)) await refuseFailures(contextFor(command), set);
      else note('No engine answers, so ports and targets were not checked against one.');
    }
    if (flags.json)
      printJson({
        name,
        sessions: Object.fromEntries(declarations.map((item) => [item.name, item.spec])),
      });
    else print(`The set ${name} is valid, with ${count(declarations.length, 'session')}.`);
  });
}
