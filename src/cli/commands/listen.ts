import type { Command } from 'commander';
import { addEngineCommand } from '../command';
import { addSessionOptions, requirePorts, startFromFlags } from '../session-command';

export function register(program: Command): void {
  const command = addEngineCommand(
    program,
    'listen [ports...]',
    'record what arrives on a host port',
    ['listen 9000 --attach', 'listen 9000-9010 0.0.0.0:514/udp', 'listen --ports-file ports.txt'],
  );
  addSessionOptions(command).action((ports: string[]) =>
    startFromFlags(command, undefined, requirePorts(command, ports)),
  );
}
