import type { Command } from 'commander';
import { addEngineCommand, portsideFor, type JsonOption } from '../command';
import { printSession } from './kinds';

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
      const portside = portsideFor(command);
      printSession(portside, await portside.retarget(session, destination), json);
    });
}
