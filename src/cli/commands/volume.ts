import { InvalidError } from '../../model/errors';
import type { Transfers } from '../../operator';
import { namesOf } from '../../util/collections';
import { quote, formatList } from '../../util/text';
import type { Cli } from '../command';
import { note, print, progress } from '../terminal';

interface Flags {
  output: string;
  strip?: string;
}

/**
 * Runs a transfer, showing its bytes as they pass. Returns a summary of the volumes and their size.
 */
async function metered(
  command: Cli,
  verb: string,
  work: (volumes: Transfers) => Promise<{ name: string }[]>,
): Promise<string> {
  const flags = command.opts<Flags>();
  if (!/^\d+$/.test(flags.strip ?? '0')) {
    throw new InvalidError(`--strip takes a number, not ${quote(flags.strip ?? '')}`);
  }
  let bytes = 0;
  const size = (): string => `${(bytes / 1e6).toFixed(1)} MB`;
  const onBytes = (amount: number): void => {
    bytes += amount;
    progress.step(`${verb}: ${size()}`);
  };
  const strip = flags.strip === undefined ? undefined : Number(flags.strip);
  const volumes = await work(await command.portside().volumes({ ...flags, strip, onBytes }));
  return `${formatList(namesOf(volumes))} (${size()})`;
}

function addWriteOptions(command: Cli): Cli {
  return command
    .option('--replace', 'replace the data that the destination holds')
    .option('--stop', 'stop the containers that use the volumes, and start them again')
    .option('--only <volume>', 'take one volume of the source, by name or mount path')
    .projectOption()
    .imageOption();
}

async function save(source: string, { output }: Flags, command: Cli): Promise<void> {
  const toStdout = output === '-';
  if (toStdout && process.stdout.isTTY) {
    throw new InvalidError('a backup cannot go to a terminal', 'Pipe it, or name a file.');
  }
  if (/\.(zip|xz|bz2|zst|7z)$/i.test(output)) {
    throw new InvalidError(
      `cannot write ${output}`,
      'Name a .tar or .tar.gz file, or pipe `-o -`.',
    );
  }
  const saved = await metered(command, 'Saving', (volumes) =>
    volumes.backUp(source, toStdout ? process.stdout : output),
  );
  if (toStdout) note(`Saved ${saved}`);
  else print(`Saved ${saved} in ${output}`);
}

export function addVolume(program: Cli): void {
  const group = program
    .command('volume')
    .description('back up, restore and copy volumes')
    .examples('volume backup pgdata -o pgdata.tar.gz');
  group
    .engineCommand('backup <source>', "save a volume, or a container's volumes, as a tar file")
    .examples(
      'volume backup pgdata -o pgdata.tar.gz',
      'volume backup service/db --stop -o - | gpg -c > db.tar.gpg',
    )
    .requiredOption('-o, --output <file>', 'a .tar or .tar.gz file, or - for standard output')
    .option('--stop', 'stop the containers that write to it, and start them again')
    .projectOption()
    .imageOption()
    .action(save);

  const restores = "fill a volume, or a container's volumes, from a tar file";
  addWriteOptions(group.engineCommand('restore <file> <destination>', restores))
    .examples(
      'volume restore pgdata.tar.gz pgdata-copy',
      'volume restore db.tar service/db --replace --stop',
      'volume restore by-hand.tar pgdata --strip 1',
    )
    .option('--strip <count>', "drop this many leading folders from a plain archive's names")
    .action(async (file: string, to: string, _: Flags, command: Cli) =>
      print(`Restored ${await metered(command, 'Restoring', (all) => all.restore(file, to))}`),
    );

  const copies = 'copy volumes, within an engine or to another';
  addWriteOptions(group.engineCommand('copy <source> <destination>', copies))
    .examples(
      'volume copy pgdata pgdata-copy',
      'volume copy redis redis-data --stop --to-host ssh://me@other.example.com',
    )
    .option('--to-host <url>', "the destination's engine: a DOCKER_HOST, or a context's name")
    .action(async (source: string, to: string, _: Flags, command: Cli) =>
      print(`Copied to ${await metered(command, 'Copying', (all) => all.copy(source, to))}`),
    );
}
