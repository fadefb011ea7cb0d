import type { SpecChange, StepInfo } from '../../model/api';
import { PAST_TENSE, portLines } from '../../operator';
import { formatCount } from '../../util/text';
import type { Cli, JsonOption } from '../command';
import { FILE_HELP, LABEL_HELP } from '../declaring-help';
import { note, print, printError, printJson } from '../terminal';

interface Flags extends JsonOption {
  file?: string;
  offline?: boolean;
}

const SUMMARIES = {
  up: 'make the sessions what portside.yaml says',
  down: 'stop the sessions of portside.yaml',
  plan: 'show what up would do',
};

function addFileCommand(program: Cli, name: string, summary: string, example: string): Cli {
  return program
    .engineCommand(name, summary)
    .examples(name, `${name} ${example}`)
    .option('-f, --file <file>', 'the file, or - for standard input (default: portside.yaml)')
    .option('--json', 'print JSON');
}

function outcomeOf({ action, session, error }: StepInfo, isPlan: boolean): string {
  if (error) return 'failed';
  if (isPlan) return action;
  return session?.reason ? 'waiting' : PAST_TENSE[action];
}

function changeLine({ key, from, to }: SpecChange): string {
  return `${key}: ${from ?? '(not set)'} => ${to ?? '(not set)'}`;
}

/** Returns the text that stands beside a step's name, followed by the lines that go below it. */
function detailsOf(
  { session, planned, reason, changes = [] }: StepInfo,
  isLocal: boolean,
): string[] {
  if (!planned) return [session ? (session.reason ?? portLines(session, isLocal).join(', ')) : ''];
  const ports = portLines(planned).join(', ') || `all ports of ${planned.target ?? ''}`;
  const why = changes.length > 0 ? changes.map(changeLine) : [reason && `because ${reason}`];
  const waits =
    planned.reason && planned.reason !== reason && `it waits, because ${planned.reason}`;
  return [ports, ...why, waits].filter((line) => typeof line === 'string');
}

/** Prints what was done, or with `isPlan` what would be. A failure makes the exit status 1. */
function printSteps(steps: StepInfo[], isPlan: boolean, isLocal: boolean, json?: boolean): void {
  const width = Math.max(...steps.map(({ name }) => name.length));
  for (const step of steps) {
    const { name, error } = step;
    if (error) {
      printError(error, `${name}: `);
      process.exitCode = 1;
    }
    const start = `${outcomeOf(step, isPlan).padEnd(9)}  ${name.padEnd(width)}  `;
    if (!json) {
      print((start + detailsOf(step, isLocal).join(`\n${' '.repeat(start.length)}`)).trimEnd());
    }
  }
  if (json) printJson(steps);
  else if (steps.length === 0) note('There is nothing to do.');
}

export function addFileCommands(program: Cli): void {
  for (const verb of ['up', 'down', 'plan'] as const) {
    const command = addFileCommand(program, verb, SUMMARIES[verb], 'api -f staging.yaml');
    command.argument('[entries...]', "only these of the file's sessions");
    if (verb !== 'down') command.imageOption();
    if (verb === 'up') command.keeperOption().addHelpText('after', FILE_HELP + LABEL_HELP);
    command.action(async (sessions: string[], { file, json }: Flags) => {
      const portside = verb === 'down' ? command.portside() : command.portsideForFile();
      printSteps(
        await portside[verb]({ file, sessions }),
        verb === 'plan',
        !portside.remoteHost(),
        json,
      );
    });
  }
  const command = addFileCommand(
    program,
    'validate',
    'check portside.yaml',
    '--offline --json   # with variables filled in',
  );
  command
    .option('--offline', 'check the file alone, and not against the engine')
    .action(async ({ file, json, offline }: Flags) => {
      const { name, declarations, runs } = await command.portsideForFile().validate(file, offline);
      const sessions = Object.fromEntries(declarations.map((item) => [item.name, item.spec]));
      const dev = Object.fromEntries(
        runs.map(({ name: key, service, dir, command }) => [key, { service, dir, command }]),
      );
      const andRuns = runs.length > 0 ? ` and ${formatCount(runs.length, 'run')}` : '';
      if (json) {
        printJson({ name, sessions, ...(andRuns && { dev }) });
      } else {
        print(
          `The set ${name} is valid, with ${formatCount(declarations.length, 'session')}${andRuns}.`,
        );
      }
    });
}
