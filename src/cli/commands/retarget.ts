import type { Command } from 'commander';
import { addEngineCommand, contextFor, type JsonOption } from '../command';
import { printOutcome } from '../session-command';

export function register(program: Command): void {
  const command = addEngineCommand(
    program,
    'retarget <session> <dest>',
    'give a session another destination',
    ['retarget redis-alias cache-2.example.com', 'retarget api-alias container/api-next'],
  );
  command
    .option('--json', 'print the session as JSON')
    .action(async (session: string, destination: string, { json }: JsonOption) => {
      const { retargetSession } = await import('../../sessions/start');
      const context = contextFor(command);
      printOutcome(context, await retargetSession(context, session, destination), json);
    });
}
