import { Option, type Command } from 'commander';
import { Operator, type EngineFlags } from '../operator';
import { catchSignals } from './interrupt';
import { progress } from './terminal';

export interface JsonOption {
  json?: boolean;
}

/** Adds a command, with examples at the end of its help. */
export function addCommand(
  parent: Command,
  usage: string,
  summary: string,
  examples: string[],
): Command {
  const lines = examples.map((example) => `  portside ${example}`);
  return parent
    .command(usage)
    .description(summary)
    .addHelpText('after', `\nExamples:\n${lines.join('\n')}`);
}

/** Adds a command that speaks to an engine, which may be named after it as well as before. */
export function addEngineCommand(
  parent: Command,
  usage: string,
  summary: string,
  examples: string[],
): Command {
  return addCommand(parent, usage, summary, examples)
    .addOption(new Option('-H, --host <url>').hideHelp())
    .addOption(new Option('--context <name>').hideHelp());
}

export function imageOption(): Option {
  return new Option('--image <image>', 'the sidecar image').env('PORTSIDE_IMAGE');
}

function rootOf(command: Command): Command {
  return command.parent ? rootOf(command.parent) : command;
}

/** The flags before the command's name. A session's own --tls has another meaning. */
export function globalFlags(command: Command): EngineFlags {
  return rootOf(command).opts<EngineFlags>();
}

/** Unless it only `reads`, a signal from here on asks the command to undo its work, and to end. */
export function portsideFor(command: Command, reads: boolean = false): Operator {
  const { host, context, image } = command.opts<EngineFlags & { image?: string }>();
  const engine = { ...globalFlags(command), ...((host ?? context) && { host, context }) };
  return new Operator({ ...engine, image, progress, signal: reads ? undefined : catchSignals() });
}

export function collect(value: string, earlier: string[] = []): string[] {
  return [...earlier, value];
}
