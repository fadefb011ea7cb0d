import type { Command } from 'commander';
import { takeSetDown } from '../../sessions/sets';
import { addEngineCommand, contextFor } from '../command';
import { addFileOptions, loadSet, printResults, type FileFlags } from '../file-command';

export function register(program: Command): void {
  const command = addEngineCommand(program, 'down', 'stop the sessions of portside.yaml', [
    'down',
    'down -f staging.yaml',
  ]);
  addFileOptions(command).action(async (flags: FileFlags) => {
    const set = await loadSet(flags);
    printResults(await takeSetDown(contextFor(command), set.name), flags);
  });
}
