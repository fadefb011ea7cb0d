import { Command, Option } from 'commander';
import { createOperator, type ClientOptions, type EngineFlags, type Operator } from '../operator';
import { catchSignals, interruptSignal } from './interrupt';
import { progress } from './terminal';

export interface JsonOption {
  json?: boolean;
}

export interface ProjectOption {
  projectName?: string;
}

export function collect(value: string, earlier: string[] = []): string[] {
  return [...earlier, value];
}

/** Any command of Portside's. */
export class Cli extends Command {
  override createCommand(name?: string): Cli {
    return new Cli(name);
  }

  /** Adds a command that speaks to an engine, which may be named after it as well as before. */
  engineCommand(usage: string, summary: string): Cli {
    return this.command(usage)
      .description(summary)
      .addOption(new Option('-H, --host <url>').hideHelp())
      .addOption(new Option('--context <name>').hideHelp());
  }

  examples(...lines: string[]): this {
    return this.addHelpText('after', ['\nExamples:', ...lines].join('\n  portside '));
  }

  imageOption(): this {
    return this.addOption(new Option('--image <image>', 'the sidecar image').env('PORTSIDE_IMAGE'));
  }

  projectOption(help: string = "the Compose project (default: this folder's)"): this {
    return this.option('-p, --project-name <project>', help);
  }

  keeperOption(): this {
    return this.option('--no-keeper', 'start no process that repairs sessions after restarts');
  }

  /**
   * Returns the flags that stand before the command's name. They are kept apart because a session's
   * own --tls has another meaning.
   */
  globalFlags(): EngineFlags {
    return this.parent instanceof Cli ? this.parent.globalFlags() : this.opts<EngineFlags>();
  }

  /**
   * The operator for this command. Unless the command only `reads`, a signal from now on makes it
   * undo its work and exit.
   */
  portside(reads: boolean = false): Operator {
    return this.operator({ signal: reads ? undefined : catchSignals() });
  }

  /**
   * Returns the operator for a command that reads a file. No signal handler can run while a large
   * file is parsed, so signals are caught only once the file has been read.
   */
  portsideForFile(): Operator {
    return this.operator({ signal: interruptSignal, onFileRead: catchSignals });
  }

  private operator(options: ClientOptions): Operator {
    const { host, context, image, keeper } = this.opts<ClientOptions>();
    const engine = { ...this.globalFlags(), ...((host ?? context) && { host, context }) };
    return createOperator({ ...engine, image, keeper, progress, ...options });
  }
}
