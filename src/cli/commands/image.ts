import type { Command } from 'commander';
import { buildImageFromHost } from '../../engine/host-image';
import { buildImage } from '../../engine/images';
import { DEFAULT_IMAGE } from '../../model/definition';
import { IMAGE_FILES } from '../../sidecar/image';
import { addCommand, addEngineCommand, contextFor } from '../command';
import { print } from '../terminal';

export function register(program: Command): void {
  const examples = ['image build', 'image build --from-host   # with no registry'];
  const group = addCommand(program, 'image', 'manage the sidecar image', examples);
  const command = addEngineCommand(group, 'build', 'build the sidecar image', examples);
  command
    .option('--from-host', "use this Linux machine's BusyBox, socat and nft")
    .action(async ({ fromHost }: { fromHost?: boolean }) => {
      await (fromHost ? buildImageFromHost : buildImage)(contextFor(command), IMAGE_FILES);
      print(`Built ${DEFAULT_IMAGE}`);
    });
}
