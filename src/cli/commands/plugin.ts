import { lstatSync, mkdirSync, readlinkSync, realpathSync, rmSync, symlinkSync } from 'node:fs';
import { basename, join } from 'node:path';
import { description, version } from '../../../package.json';
import { fileError, PortsideError } from '../../model/errors';
import { configFolder } from '../../operator';
import type { Cli } from '../command';
import { print, printJson } from '../terminal';

export const PLUGIN_FILE = 'docker-portside';

function install(config: string): void {
  if (process.platform === 'win32') {
    throw new PortsideError(
      'on Windows the Docker CLI runs only plugins that are .exe files, and Portside is a Node script',
      'Run `portside` itself, or install the plugin inside WSL.',
    );
  }
  const folder = join(config, 'cli-plugins');
  const link = join(folder, PLUGIN_FILE);
  const program = realpathSync(process.argv[1] ?? '');
  const existing = lstatSync(link, { throwIfNoEntry: false });
  if (
    existing &&
    !(existing.isSymbolicLink() && basename(readlinkSync(link)) === basename(program))
  ) {
    throw new PortsideError(`${link} exists, and Portside did not make it`, 'Move it away first.');
  }
  try {
    mkdirSync(folder, { recursive: true });
    rmSync(link, { force: true });
    symlinkSync(program, link);
  } catch (error) {
    throw fileError('write', link, error);
  }
  print(`Installed ${link}. Try \`docker portside status\`.`);
}

export function addPlugin(program: Cli): void {
  const group = program
    .command('plugin')
    .description('use Portside as `docker portside`')
    .examples('plugin install');
  group
    .command('install')
    .description('link Portside into the Docker CLI')
    .examples('plugin install')
    .action(() => install(configFolder(program.globalFlags(), process.env)));
  program.command('docker-cli-plugin-metadata', { hidden: true }).action(() =>
    printJson({
      SchemaVersion: '0.1.0',
      Vendor: 'Portside',
      Version: version,
      ShortDescription: description,
    }),
  );
}
