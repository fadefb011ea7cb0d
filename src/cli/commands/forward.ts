import type { Command } from 'commander';
import { addEngineCommand } from '../command';
import { addSessionOptions, requirePorts, startFromFlags } from '../session-command';

export function register(program: Command): void {
  const command = addEngineCommand(
    program,
    'forward [ports...]',
    'open a host port to any address',
    [
      'forward 6379 --to cache.example.com',
      'forward 5353:53/tcp+udp --to container/dns',
      'forward 8443:3000 --to host --tls',
    ],
  )
    .requiredOption('--to <dest>', 'where the traffic goes')
    .option('--network <network>', 'the network that knows the destination');
  addSessionOptions(command).action((ports: string[]) =>
    startFromFlags(command, undefined, requirePorts(command, ports)),
  );
}
