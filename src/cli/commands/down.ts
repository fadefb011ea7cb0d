import type { Command } from 'commander';
import { takeSetDown } from '../../sessions/sets';
import { addEngineCommand, contextFor } from '../command';
import { addFileOptions, pathOf, printResults, type FileFlags } from '../file-command';

export function register(program: Command): void {
  const command = addEngineCommand(program, 'down', 'stop the sessions of portside.yaml', [
    'down',
    'down -f staging.yaml',
  ]);
  addFileOptions(command).action(async (flags: FileFlags) => {
    const { readOwner } = await import('../../sources/outline');
    const owner = readOwner(pathOf(flags));
    printResults(await takeSetDown(contextFor(command), owner), flags);
  });
}
