import { constants } from 'node:os';
import type { Launch, NamedRun } from '../../operator';
import type { Cli } from '../command';
import { startLines } from '../connection-view';
import { isProgram, NOT_FOUND_STATUS, unknownProgram } from '../programs';
import { hideDetails, printError, stopSpinner } from '../terminal';

interface Flags {
  file?: string;
  verbose?: boolean;
}

export const SAVED_PROGRAM_HINT =
  'For a line of shell, write the command as text and not as a list.';

export function addDev(program: Cli): void {
  const command = program
    .engineCommand('dev [runs...]', 'start the runs that portside.yaml saves under dev')
    .examples('dev', 'dev api worker')
    .option('-f, --file <file>', 'the file (default: portside.yaml)')
    .option('--verbose', 'say each change to a variable')
    .imageOption()
    .keeperOption();
  command.action(async (names: string[], { file, verbose = false }: Flags) => {
    const portside = command.portsideForFile();
    const runs = await portside.savedRuns(names, file);
    const missing = runs.filter(({ line: [name = ''], dir }) => !isProgram(name, dir));
    for (const { name, line } of missing) {
      printError(unknownProgram(line[0] ?? '', SAVED_PROGRAM_HINT), `${name}: `);
      process.exitCode = NOT_FOUND_STATUS;
    }
    if (missing.length > 0) return;
    if (!verbose) hideDetails();

    const { PrefixedChildren } = await import('../prefixed-children');
    const children = new PrefixedChildren(runs.map(({ name }) => name));
    const runOne = async ({ name, service = '' }: NamedRun, launch: Launch): Promise<number> => {
      stopSpinner();
      for (const line of startLines(launch, verbose)) children.say(name, line);
      const status = await children.run(name, launch);
      const after = launch.leavesCallers ? '' : ` ${service} goes back to what it was.`;
      if (!children.endedBy) {
        children.say(name, `The command has ended with status ${status}.${after}`);
      }
      return status;
    };
    const statuses = await portside.runTogether(runs, runOne);
    const { endedBy } = children;
    process.exitCode = endedBy ? 128 + constants.signals[endedBy] : (statuses.find(Boolean) ?? 0);
  });
}
