import type { Command } from 'commander';
import { PortsideError } from '../../model/errors';
import { formatHostPort } from '../../model/ports';
import { addEngineCommand, contextFor } from '../command';
import {
  addSessionOptions,
  specFromFlags,
  startFromFlags,
  type SessionFlags,
} from '../session-command';
import { note, print, printJson } from '../terminal';

async function exposeLocally(command: Command, target: string, ports: string[]): Promise<void> {
  const { spec } = await specFromFlags(command, target, ports);
  const { name, json } = command.opts<SessionFlags>();
  const [unfit] = Object.entries({ ...spec, name }).filter(
    ([key, value]) => value && !['kind', 'target', 'ports', 'image'].includes(key),
  );
  if (unfit)
    throw new PortsideError(
      `--local starts no session, so it cannot take --${unfit[0].replaceAll('_', '-')}`,
    );
  const { forwardLocally } = await import('../../sessions/local-forward');
  await forwardLocally(contextFor(command), spec, (opened) => {
    if (json)
      printJson({
        target,
        ports: opened.map(({ protocol, address, port, to }) => ({
          protocol,
          address,
          listen: port,
          to,
        })),
      });
    else for (const port of opened) print(`${formatHostPort(port)} -> ${target}:${port.to}`);
    note('Open on this machine. Press Ctrl-C to stop.');
  });
}

export function register(program: Command): void {
  const command = addEngineCommand(
    program,
    'expose <target> [ports...]',
    'open a host port to a running container',
    [
      'expose web 8080:80',
      'expose db                    # all that it listens on',
      'expose web :80               # any free host port',
      'expose dns 0.0.0.0:5353:53/udp',
    ],
  )
    .option('--network <network>', 'the network to reach the target on')
    .option('--local', 'open the port on this machine, for a remote engine');
  addSessionOptions(command).action(
    (target: string, ports: string[], { local }: { local?: boolean }) =>
      (local ? exposeLocally : startFromFlags)(command, target, ports),
  );
}
