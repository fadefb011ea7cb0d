import type { Command } from 'commander';
import { bringUp } from '../../sessions/sets';
import { addEngineCommand, contextFor, imageOption } from '../command';
import { addFileOptions, loadSet, printResults, type FileFlags } from '../file-command';

export function register(program: Command): void {
  const command = addEngineCommand(program, 'up', 'make the sessions what portside.yaml says', [
    'up',
    'up -f staging.yaml',
  ]);
  addFileOptions(command)
    .addOption(imageOption())
    .action(async (flags: FileFlags) => {
      const set = await loadSet(flags);
      printResults(await bringUp(contextFor(command), set), flags);
    });
}
