import type { Command } from 'commander';
import { prune } from '../../sessions/prune';
import { addEngineCommand, contextFor, type JsonOption } from '../command';
import { sessionJson } from '../session-view';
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
      const pruned = await prune(contextFor(command));
      const containers = pruned.containers.map(({ name }) => name);
      const volumes = pruned.volumes.map(({ name }) => name);
      if (json)
        return printJson({
          sessions: pruned.sessions.map(({ session, health }) => sessionJson(session, health)),
          containers,
          volumes,
        });
      const removed = [
        ...pruned.sessions.map(({ session, health }) => `${session.name}: ${health.reason ?? ''}`),
        ...containers,
        ...volumes,
      ];
      for (const item of removed) print(`Removed ${item}`);
      if (removed.length === 0) note('There is nothing to prune.');
    });
}
