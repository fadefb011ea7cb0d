import type { Command } from 'commander';
import { addEngineCommand, portsideFor, type JsonOption } from '../command';
import { note, print, printJson } from '../terminal';

export function register(program: Command): void {
  const command = addEngineCommand(
    program,
    'prune',
    'remove broken sessions, and what killed commands left',
    ['prune'],
  );
  command
    .option('--json', 'print what was removed as JSON')
    .action(async ({ json }: JsonOption) => {
      const pruned = await portsideFor(command).prune();
      if (json) return printJson(pruned);
      const sessions = pruned.sessions.map(({ name, reason }) => `${name}: ${reason ?? ''}`);
      const removed = [...sessions, ...pruned.containers, ...pruned.volumes];
      for (const item of removed) print(`Removed ${item}`);
      if (removed.length === 0) note('There is nothing to prune.');
    });
}
