import type { ControllerOptions } from '../../operator';
import { collect, type Cli } from '../command';

export function addController(program: Cli): void {
  const command = program
    .engineCommand('controller', 'keep sessions true to labels, a file and events')
    .examples('controller', 'controller -f portside.yaml --listen 127.0.0.1:9090')
    .option('-f, --file <file>', 'the file to follow (default: portside.yaml, if there is one)')
    .option('--listen <address>', 'serve /healthz and /metrics on [ADDRESS:]PORT')
    .option('--resync <seconds>', 'look at everything this often', '60')
    .option('--log-level <level>', 'debug, info, warn or error', 'info')
    .imageOption()
    .optionsGroup('What labels may use (lists, or none):')
    .option('--label-kinds <kinds>', 'expose, redirect', collect)
    .option('--label-to <destinations>', 'host, host names and address ranges', collect)
    .option('--label-bind <addresses>', 'the addresses and ranges to listen on', collect);
  command.action(async (flags: ControllerOptions & { logLevel: string }) => {
    const { createLogger } = await import('../logger');
    await command.portside().control(flags, createLogger(flags.logLevel));
  });
}
