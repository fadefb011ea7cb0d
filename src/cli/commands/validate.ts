import type { Command } from 'commander';
import { count } from '../../model/text';
import { addCommand } from '../command';
import { addFileOptions, loadSet, type FileFlags } from '../file-command';
import { print, printJson } from '../terminal';

export function register(program: Command): void {
  const command = addCommand(program, 'validate', 'check portside.yaml, with no engine', [
    'validate',
    'validate --json   # with variables filled in',
  ]);
  addFileOptions(command).action(async (flags: FileFlags) => {
    const { name, declarations } = await loadSet(flags);
    if (flags.json)
      printJson({
        name,
        sessions: Object.fromEntries(declarations.map((item) => [item.name, item.spec])),
      });
    else print(`The set ${name} is valid, with ${count(declarations.length, 'session')}.`);
  });
}
