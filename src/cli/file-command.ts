import type { Command } from 'commander';
import { explain, PortsideError } from '../model/errors';
import type { SessionSet } from '../model/spec';
import type { Result } from '../sessions/steps';
import { findFile } from '../sources/text-file';
import type { JsonOption } from './command';
import { portLines, sessionJson } from './session-view';
import { note, print, printError, printJson } from './terminal';

export interface FileFlags extends JsonOption {
  file?: string;
}

export function addFileOptions(command: Command): Command {
  return command
    .option('-f, --file <file>', 'the file, or - for standard input (default: portside.yaml)')
    .option('--json', 'print JSON');
}

export function pathOf({ file }: FileFlags): string {
  const path = file ?? findFile();
  if (path === undefined)
    throw new PortsideError(
      'there is no portside.yaml in this folder or above it',
      'Write one, or name a file with -f.',
    );
  return path;
}

export async function loadSet(flags: FileFlags): Promise<SessionSet> {
  const { loadFile } = await import('../sources/file');
  const loaded = loadFile(pathOf(flags));
  loaded.warnings.forEach((warning) => note(warning));
  return loaded;
}

export const DONE: Record<Result['action'], string> = {
  start: 'started',
  replace: 'replaced',
  mend: 'mended',
  keep: 'unchanged',
  remove: 'removed',
};

function resultJson({ identity, action, session, waitsFor, error }: Result): object {
  const health = waitsFor
    ? ({ state: 'waiting', reason: waitsFor } as const)
    : ({ state: 'ready', reason: null } as const);
  return {
    name: identity.name,
    action,
    error: error ? explain(error) : null,
    session: session ? sessionJson(session, health) : null,
  };
}

/** Prints what was done, or with `isPlan` what would be. A failure makes the exit status 1. */
export function printResults(
  results: Result[],
  { json }: JsonOption,
  isPlan: boolean = false,
): void {
  const width = Math.max(...results.map(({ identity }) => identity.name.length));
  for (const { identity, action, session, waitsFor, notes = [], error } of results) {
    if (action !== 'keep') for (const text of notes) note(`${identity.name}: ${text}`);
    if (error) {
      printError(error, `${identity.name}: `);
      process.exitCode = 1;
    }
    const word = error ? 'failed' : isPlan ? action : waitsFor ? 'waiting' : DONE[action];
    const detail = waitsFor ?? (session ? portLines(session).join(', ') : '');
    if (!json) print(`${word.padEnd(9)}  ${identity.name.padEnd(width)}  ${detail}`.trimEnd());
  }
  if (json)
    printJson(
      results.map((result) => resultJson(isPlan ? { ...result, session: undefined } : result)),
    );
  else if (results.length === 0) note('There is nothing to do.');
}
