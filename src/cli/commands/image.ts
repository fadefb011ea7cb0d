import type { Command } from 'commander';
import { DEFAULT_IMAGE } from '../../model/definition';
import { addCommand, addEngineCommand, portsideFor } from '../command';
import { print } from '../terminal';

export function register(program: Command): void {
  const examples = ['image build', 'image build --from-host   # with no registry'];
  const group = addCommand(program, 'image', 'manage the sidecar image', examples);
  const command = addEngineCommand(group, 'build', 'build the sidecar image', examples);
  command
    .option('--from-host', "use this Linux machine's BusyBox, socat and nft")
    .action(async ({ fromHost }: { fromHost?: boolean }) => {
      await portsideFor(command).buildImage(fromHost);
      print(`Built ${DEFAULT_IMAGE}`);
    });
}
