import type { Option } from 'commander';
import { kindOf } from '../../kinds';
import { messageWithHint } from '../../model/errors';
import { createOperator, loggedProgress, portLines, type Operator } from '../../operator';
import { printable } from '../../util/text';
import { Cli, collect } from '../command';
import { catchSignals } from '../interrupt';
import { addSessionOptions } from '../session-options';
import { printJson } from '../terminal';

// Compose runs a provider as `portside compose --project-name=P up|down --KEY=VALUE SERVICE`, and reads
// nothing from it but lines of JSON.

const SUMMARY = 'act as the provider of a Compose service that runs on this machine';

function sendMessage(type: 'info' | 'debug' | 'error', text: string): void {
  process.stdout.write(`${JSON.stringify({ type, message: printable(text) })}\n`);
}

/** Describes the provider to Compose, which passes on only the options that are listed here. */
function metadata(options: Option[]): object {
  const parameters = options.map((option) => ({
    name: option.name(),
    description: option.description,
    required: option.name() === 'ports',
    type: option.isBoolean() ? 'boolean' : 'string',
  }));
  return { description: SUMMARY, up: { parameters }, down: { parameters: [] } };
}

async function answer(
  command: Cli,
  work: (portside: Operator, project: string) => Promise<string>,
): Promise<void> {
  const { projectName } = command.optsWithGlobals<{ projectName?: string }>();
  if (!projectName) command.error("error: required option '--project-name <name>' not specified");
  const progress = loggedProgress(
    (text) => sendMessage('info', text),
    (text) => sendMessage('debug', text),
  );
  const portside = createOperator({
    ...command.globalFlags(),
    progress,
    keeper: true,
    signal: catchSignals(),
  });
  try {
    sendMessage('info', await work(portside, projectName));
  } catch (error) {
    sendMessage('error', messageWithHint(error));
    process.exitCode = 1;
  }
}

export function addCompose(program: Cli): void {
  const group = program
    .command('compose', { hidden: true })
    .description(SUMMARY)
    .option('--project-name <name>', 'the Compose project');
  const flags = addSessionOptions(
    new Cli().option('--ports <ports>', 'mappings, as in 80:3000', collect),
    kindOf({ kind: 'alias' }),
  );
  const options = flags.options.filter(({ negate }) => !negate);
  group.command('metadata').action(() => printJson(metadata(options)));

  const up = group.command('up <service>');
  const down = group.command('down <service>');
  // Compose gives every option a value, a switch too, and repeats it for each item of a list.
  for (const option of options) {
    up.option(
      `--${option.name()} <value>`,
      option.description,
      (value, earlier?: unknown) => option.parseArg?.(value, earlier) ?? value,
    );
  }
  up.action((service: string, given: object) =>
    answer(up, async (portside, project) =>
      portLines(await portside.provide(project, service, given)).join(', '),
    ),
  );
  down
    .allowUnknownOption()
    .allowExcessArguments()
    .action(() =>
      answer(down, async (portside, project) => {
        const wasThere = await portside.withdraw(project, down.args.at(-1) ?? '');
        return wasThere ? 'Removed the alias' : 'There is no alias';
      }),
    );
}
