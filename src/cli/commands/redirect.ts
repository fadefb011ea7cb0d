import type { Command } from 'commander';
import { addEngineCommand } from '../command';
import { addSessionOptions, requirePorts, startFromFlags } from '../session-command';

export function register(program: Command): void {
  const command = addEngineCommand(
    program,
    'redirect <target> [ports...]',
    "send a running container's port elsewhere",
    [
      'redirect api 80:3000         # to port 3000 of this machine',
      'redirect api 80 --to service/api-next',
      'redirect api 80:8080 --to container/api',
    ],
  ).option('--to <dest>', 'where the traffic goes (default: host)');
  addSessionOptions(command).action((target: string, ports: string[]) =>
    startFromFlags(command, target, requirePorts(command, ports)),
  );
}
