import type { Command } from 'commander';
import { addEngineCommand } from '../command';
import { addSessionOptions, startFromFlags } from '../session-command';

export function register(program: Command): void {
  const command = addEngineCommand(
    program,
    'alias <name> [ports...]',
    "stand in for a service's DNS name",
    [
      'alias api 80:3000 --attach   # stops api until Ctrl-C',
      'alias redis 6379 --network shop_default --to cache.example.com',
    ],
  )
    .option('--to <dest>', 'where the traffic goes (default: host)')
    .option('--network <network>', 'the network for a new name');
  addSessionOptions(command).action((name: string, ports: string[]) =>
    startFromFlags(command, name, ports),
  );
}
