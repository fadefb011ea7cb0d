import type { Command } from 'commander';
import { PortsideError } from '../../model/errors';
import { quote, some } from '../../model/text';
import { addCommand, addEngineCommand, imageOption, portsideFor } from '../command';
import { note, print, progress } from '../terminal';

interface Flags {
  stop?: boolean;
  replace?: boolean;
  only?: string;
}

/** Shows the bytes as they pass, and sums up at the end. */
function meter(verb: string): {
  onBytes: (amount: number) => void;
  summary: (volumes: { name: string }[]) => string;
} {
  let bytes = 0;
  const size = (): string => `${(bytes / 1e6).toFixed(1)} MB`;
  return {
    onBytes: (amount) => {
      bytes += amount;
      progress.step(`${verb}: ${size()}`);
    },
    summary: (volumes) => `${some(volumes.map(({ name }) => name))} (${size()})`,
  };
}

function addWriteOptions(command: Command): Command {
  return command
    .option('--replace', 'replace the data that the destination holds')
    .option('--stop', 'stop the containers that use the volumes, and start them again')
    .option('--only <volume>', 'take one volume of the source, by name or mount path')
    .addOption(imageOption());
}

function registerBackup(group: Command): void {
  const command = addEngineCommand(
    group,
    'backup <source>',
    "save a volume, or a container's volumes, as a tar file",
    [
      'volume backup pgdata -o pgdata.tar.gz',
      'volume backup service/db --stop -o - | gpg -c > db.tar.gpg',
    ],
  )
    .requiredOption('-o, --output <file>', 'a .tar or .tar.gz file, or - for standard output')
    .option('--stop', 'stop the containers that write to it, and start them again')
    .addOption(imageOption());
  command.action(async (source: string, flags: Flags & { output: string }) => {
    const toStdout = flags.output === '-';
    if (toStdout && process.stdout.isTTY)
      throw new PortsideError('a backup cannot go to a terminal', 'Pipe it, or name a file.');
    if (/\.(zip|xz|bz2|zst|7z)$/i.test(flags.output))
      throw new PortsideError(
        `cannot write ${flags.output}`,
        'Name a .tar or .tar.gz file, or pipe `-o -`.',
      );
    const { onBytes, summary } = meter('Saving');
    const volumes = await portsideFor(command).backUp(source, {
      ...flags,
      onBytes,
      output: toStdout ? process.stdout : flags.output,
    });
    (toStdout ? note : print)(`Saved ${summary(volumes)}${toStdout ? '' : ` in ${flags.output}`}`);
  });
}

function registerRestore(group: Command): void {
  const command = addEngineCommand(
    group,
    'restore <file> <destination>',
    "fill a volume, or a container's volumes, from a tar file",
    [
      'volume restore pgdata.tar.gz pgdata-copy',
      'volume restore db.tar service/db --replace --stop',
      'volume restore by-hand.tar pgdata --strip 1',
    ],
  ).option('--strip <count>', "drop this many leading folders from a plain archive's names");
  addWriteOptions(command).action(
    async (file: string, destination: string, flags: Flags & { strip?: string }) => {
      if (!/^\d+$/.test(flags.strip ?? '0'))
        throw new PortsideError(`--strip takes a number, not ${quote(flags.strip ?? '')}`);
      const input = file === '-' ? process.stdin : file;
      const { onBytes, summary } = meter('Restoring');
      const strip = flags.strip === undefined ? undefined : Number(flags.strip);
      const written = await portsideFor(command).restore(input, destination, {
        ...flags,
        strip,
        onBytes,
      });
      print(`Restored ${summary(written)}`);
    },
  );
}

function registerCopy(group: Command): void {
  const command = addEngineCommand(
    group,
    'copy <source> <destination>',
    'copy volumes, within an engine or to another',
    [
      'volume copy pgdata pgdata-copy',
      'volume copy redis redis-data --stop --to-host ssh://me@other.example.com',
    ],
  ).option('--to-host <url>', "the destination's engine: a DOCKER_HOST, or a context's name");
  addWriteOptions(command).action(
    async (source: string, destination: string, flags: Flags & { toHost?: string }) => {
      const { onBytes, summary } = meter('Copying');
      const written = await portsideFor(command).copy(source, destination, { ...flags, onBytes });
      print(`Copied to ${summary(written)}`);
    },
  );
}

export function register(program: Command): void {
  const group = addCommand(program, 'volume', 'back up, restore and copy volumes', [
    'volume backup pgdata -o pgdata.tar.gz',
  ]);
  registerBackup(group);
  registerRestore(group);
  registerCopy(group);
}
