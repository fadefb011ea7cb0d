import { Option } from 'commander';
import { description, version } from '../../package.json';
import { printable } from '../util/text';
import { Cli } from './command';
import { addCapture } from './commands/capture';
import { addCert } from './commands/cert';
import { addCompose } from './commands/compose';
import { addConnect, addDisconnect, addHosts, addRun } from './commands/connect';
import { addCarrier, addController, addKeeper } from './commands/controller';
import { addDev } from './commands/dev';
import { addEnv } from './commands/env';
import { addFileCommands } from './commands/file';
import { addIsolate } from './commands/isolate';
import { addKinds, addRetarget, addStart } from './commands/kinds';
import { addLogs } from './commands/logs';
import { addMenu } from './commands/menu';
import { addPlugin } from './commands/plugin';
import { addReplay } from './commands/replay';
import { addServe } from './commands/serve';
import { addCompletion, addDoctor, addImage } from './commands/setup';
import { addStatus } from './commands/status';
import { addPrune, addStop } from './commands/stop';
import { addTrace } from './commands/trace';
import { addVolume } from './commands/volume';

const GROUPS = {
  'Start a session:': [addKinds, addServe],
  'Work on a Compose service:': [
    addRun,
    addDev,
    addConnect,
    addDisconnect,
    addHosts,
    addIsolate,
    addCarrier,
  ],
  'See traffic:': [addTrace, addReplay, addCapture],
  'Manage sessions:': [addStatus, addLogs, addRetarget, addStop, addStart, addPrune],
  'Declare sessions:': [addFileCommands, addController, addKeeper, addCompose],
  'More:': [addMenu, addVolume, addEnv, addCert, addImage, addDoctor, addCompletion, addPlugin],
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

export function createProgram(): Cli {
  const program = new Cli('portside')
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
    for (const add of commands) add(program);
  }
  return program.helpCommand(true).examples('expose web 8080:80', 'run api -- npm run dev');
}
