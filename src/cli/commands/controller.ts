import { Option } from 'commander';
import { json } from 'node:stream/consumers';
import type { Logger } from 'pino';
import { messageWithHint } from '../../model/errors';
import {
  createOperator,
  keeperLog,
  type CarrierConfig,
  type ControllerOptions,
  type KeeperConfig,
} from '../../operator';
import { isRecord } from '../../util/collections';
import { collect, type Cli } from '../command';
import { FILE_HELP, LABEL_HELP } from '../declaring-help';
import { catchSignals } from '../interrupt';
import { note, print } from '../terminal';

interface Flags extends ControllerOptions {
  detach?: boolean;
  fromHost?: boolean;
  stop?: boolean;
}

export function addController(program: Cli): void {
  const command = program
    .engineCommand('controller', 'keep sessions true to labels, a file and events')
    .examples(
      'controller',
      'controller -f portside.yaml --listen 127.0.0.1:9090',
      'controller --detach   # as a container, until `controller --stop`',
    )
    .addHelpText('after', FILE_HELP + LABEL_HELP)
    .option('-f, --file <file>', 'the file to follow (default: portside.yaml, if there is one)')
    .option('--listen <address>', 'serve /healthz and /metrics on [ADDRESS:]PORT')
    .option('--resync <seconds>', 'look at everything this often', '60')
    .option('--log-level <level>', 'debug, info, warn or error', 'info')
    .imageOption()
    .keeperOption()
    .optionsGroup('As a container:')
    .option('--detach', "run it in a container, which mounts the engine's socket")
    .option('--from-host', "build its image from this Linux machine's Node")
    .addOption(new Option('--stop', 'remove that container').conflicts(['detach', 'fromHost']))
    .optionsGroup('What labels may use (lists, or none):')
    .option('--label-kinds <kinds>', 'expose, redirect', collect)
    .option('--label-to <destinations>', 'host, host names and address ranges', collect)
    .option('--label-bind <addresses>', 'the addresses and ranges to listen on', collect);
  command.action(async (flags: Flags) => {
    if (flags.fromHost && !flags.detach) command.error('error: --from-host needs --detach');
    const log = (await import('../logger')).createLogger(flags.logLevel);
    const portside = command.portside();
    if (flags.stop) {
      if (await portside.stopController()) {
        print('Removed the controller. Its sessions keep running.');
      } else {
        note('There is no detached controller.');
      }
    } else if (flags.detach) {
      const isNew = await portside.detachController(flags, flags.fromHost);
      print(
        `The controller ${isNew ? 'runs' : 'runs already'}, until \`portside controller --stop\`.`,
      );
    } else {
      await portside.control(flags, log);
    }
  });
}

/**
 * Reads the configuration that a keeper or carrier gets on standard input from the command that
 * starts it.
 */
async function readConfig(command: Cli): Promise<unknown> {
  const config = process.stdin.isTTY ? undefined : await json(process.stdin).catch(() => undefined);
  if (!isRecord(config) || !isRecord(config.endpoint)) {
    command.error(`error: the ${command.name()} is started by the commands that need it`);
  }
  return config;
}

async function backgroundLog({ url }: KeeperConfig['endpoint']): Promise<Logger> {
  const log = (await import('../logger')).createFileLogger(keeperLog(process.env));
  return log.child({ pid: process.pid, engine: url });
}

export function addKeeper(program: Cli): void {
  const command = program.command('keeper', { hidden: true });
  command.action(async () => {
    const config = (await readConfig(command)) as KeeperConfig;
    const { endpoint } = config;
    const portside = createOperator({ endpoint, signal: catchSignals() });
    await portside.runKeeper(config, await backgroundLog(endpoint));
  });
}

export function addCarrier(program: Cli): void {
  const command = program.command('carrier', { hidden: true });
  command.action(async () => {
    const config = (await readConfig(command)) as CarrierConfig;
    const { endpoint } = config;
    const logger = await backgroundLog(endpoint);
    const portside = createOperator({ endpoint, logger, signal: catchSignals() });
    await portside
      .runCarrier(config, () => print('ready'))
      .catch((error: unknown) => print(messageWithHint(error).replaceAll('\n', ' ')));
  });
}
