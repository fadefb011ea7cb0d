import { Command, Option } from 'commander';
import { description, version } from '../../package.json';
import { printable } from '../model/text';
import * as cert from './commands/cert';
import * as completion from './commands/completion';
import * as controller from './commands/controller';
import * as doctor from './commands/doctor';
import * as env from './commands/env';
import * as file from './commands/file';
import * as image from './commands/image';
import * as kinds from './commands/kinds';
import * as logs from './commands/logs';
import * as menu from './commands/menu';
import * as plugin from './commands/plugin';
import * as prune from './commands/prune';
import * as retarget from './commands/retarget';
import * as status from './commands/status';
import * as stop from './commands/stop';
import * as volume from './commands/volume';

const GROUPS = {
  'Start a session:': [kinds],
  'Manage sessions:': [status, logs, retarget, stop, prune],
  'Declare sessions:': [file, controller],
  'More:': [menu, volume, env, cert, image, doctor, completion, plugin],
};

/** The Docker CLI hands a plugin all of its own global flags. */
const DOCKER_FLAGS = [
  '--config <folder>',
  '--tls',
  '--tlsverify',
  '--tlscacert <file>',
  '--tlscert <file>',
  '--tlskey <file>',
  '-D, --debug',
  '-l, --log-level <level>',
];

export function createProgram(): Command {
  const program = new Command('portside')
    .description(description)
    .version(version)
    .option('-H, --host <url>', 'the engine, as in DOCKER_HOST')
    .option('-c, --context <name>', 'the Docker context to use')
    .enablePositionalOptions()
    .exitOverride()
    .configureHelp({ subcommandTerm: (command) => command.name() })
    .configureOutput({ outputError: (text, write) => write(printable(text)) })
    .showHelpAfterError('  Add --help to see the usage.');
  for (const flags of DOCKER_FLAGS) program.addOption(new Option(flags).hideHelp());
  for (const [heading, commands] of Object.entries(GROUPS)) {
    program.commandsGroup(heading);
    for (const { register } of commands) register(program);
  }
  return program
    .helpCommand(true)
    .addHelpText(
      'after',
      '\nExamples:\n  portside expose web 8080:80\n  portside alias api 80:3000 --attach',
    );
}
