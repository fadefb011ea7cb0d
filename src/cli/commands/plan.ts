import type { Command } from 'commander';
import { planSet } from '../../sessions/sets';
import { addEngineCommand, contextFor, imageOption } from '../command';
import { addFileOptions, loadSet, printResults, type FileFlags } from '../file-command';

export function register(program: Command): void {
  const command = addEngineCommand(program, 'plan', 'show what up would do', [
    'plan',
    'plan -f staging.yaml',
  ]);
  addFileOptions(command)
    .addOption(imageOption())
    .action(async (flags: FileFlags) => {
      const set = await loadSet(flags);
      printResults(await planSet(contextFor(command), set), flags, true);
    });
}
