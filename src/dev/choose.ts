// Which of a file's saved runs a command means.
import { statSync } from 'node:fs';
import { PortsideError, UnknownNameError } from '../model/errors';
import type { SavedRun } from '../spec/saved-runs';
import { namesOf, unique } from '../util/collections';
import { formatList, quote, suggestion } from '../util/text';

const EXAMPLE = 'Add one, as in `dev: { api: { command: npm run dev } }`.';

function withFolder(run: SavedRun): SavedRun {
  if (statSync(run.dir, { throwIfNoEntry: false })?.isDirectory()) return run;
  throw new PortsideError(`the run ${run.name} needs the folder ${run.dir}, which does not exist`);
}

/** Returns the runs that are named, or else all. */
export function chooseRuns(runs: SavedRun[], names: string[], path: string): SavedRun[] {
  if (runs.length === 0) throw new PortsideError(`${path} saves no run`, EXAMPLE, 'NOT_FOUND');
  const named = unique(names).map((name) => {
    const run = runs.find((each) => each.name === name);
    if (run) return run;
    const known = namesOf(runs);
    const message = `${path} saves no run named ${quote(name)}`;
    throw new UnknownNameError(message, suggestion(name, known), `It has ${formatList(known)}.`);
  });
  return (named.length > 0 ? named : runs).map(withFolder);
}

/** Returns the run of this name, or else the only one that takes this service's callers. Throws if a run's name is mistyped. */
export function runFor(runs: SavedRun[], service: string): SavedRun | undefined {
  const [only, other] = runs.filter((each) => each.service === service && each.callers);
  const run = runs.find(({ name }) => name === service) ?? (other ? undefined : only);
  const hint = (run ?? only) ? undefined : suggestion(service, namesOf(runs));
  if (hint) {
    throw new UnknownNameError(
      `no command is given, and no run named ${quote(service)} is saved`,
      hint,
    );
  }
  return run && withFolder(run);
}

/** The program and the arguments that a saved command stands for. */
export function lineOf({ command }: SavedRun, env: NodeJS.ProcessEnv): string[] {
  if (typeof command !== 'string') return command;
  return process.platform === 'win32'
    ? [env.ComSpec ?? 'cmd.exe', '/d', '/s', '/c', command]
    : ['/bin/sh', '-c', command];
}
