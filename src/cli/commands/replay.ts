import { Option } from 'commander';
import { formatMs, isFailure } from '../../model/call-tree';
import { PortsideError } from '../../model/errors';
import { parsePaths } from '../../model/filter';
import type { ReplayResult, ReplayStep } from '../../operator';
import { formatCount, formatList, printable } from '../../util/text';
import { collect, type Cli, type JsonOption, type ProjectOption } from '../command';
import { catchSignals } from '../interrupt';
import { note, paint, print, printStyled, stopSpinner, toJson } from '../terminal';

interface Flags extends JsonOption, ProjectOption {
  failed?: boolean;
  path?: string[];
  to?: string;
  curl?: boolean;
  yes?: boolean;
}

function nameOf({ method, path, to }: ReplayResult): string {
  return printable(`${to}  ${method} ${path}`).replace(/[\n\t]/g, ' ');
}

function statusText(status: number | null, grpcStatus?: number): string {
  if (status === null) return 'no answer';
  return grpcStatus === undefined ? String(status) : `gRPC ${grpcStatus}`;
}

function lineOf(result: ReplayResult): string {
  const { oldStatus, oldGrpcStatus, status, grpcStatus, durationMs, error, skipped } = result;
  if (skipped) return `${nameOf(result)}  ${paint('dim', printable(`not sent: ${skipped}`))}`;
  const now = paint(
    isFailure(status, grpcStatus) ? 'red' : 'green',
    printable(error ?? statusText(status, grpcStatus)),
  );
  const time = durationMs === null ? '' : `  ${formatMs(durationMs)}`;
  return `${nameOf(result)}  ${statusText(oldStatus, oldGrpcStatus)} -> ${now}${time}`;
}

/** Asks once for all the requests that change things, before any request is sent. */
async function isAllowed(steps: ReplayStep[], project: string): Promise<boolean> {
  const changing = steps
    .filter(({ sending }) => sending?.changesThings)
    .map(({ result }) => result);
  if (changing.length === 0) return true;
  const subject = `${formatCount(changing.length, 'request')} that can change things in ${project}`;
  if (!process.stdin.isTTY || !process.stderr.isTTY) {
    const names = formatList(
      changing.map(({ method, path }) => `${method} ${path}`),
      3,
    );
    throw new PortsideError(`this would send ${subject}: ${names}`, 'Add --yes to allow that.');
  }
  stopSpinner();
  for (const result of changing.slice(0, 20)) note(nameOf(result));
  const { confirm } = await import('@clack/prompts');
  const question = { message: `Send ${subject}?`, initialValue: false, output: process.stderr };
  return (await confirm(question)) === true;
}

async function replay(command: Cli, file: string, flags: Flags): Promise<void> {
  const { failed, path, to, projectName: project } = flags;
  const choice = { failed, paths: path && parsePaths(path), to, project };
  const plan = await command.portsideForFile().planReplay(file, choice);
  const { steps, caused } = plan;
  catchSignals();
  if (steps.length === 0) {
    const which = (failed ?? path) ? ' that matches' : '';
    throw new PortsideError(`${file} has no request${which}`, undefined, 'NOT_FOUND');
  }
  if (caused > 0) {
    note(`Left out ${formatCount(caused, 'request')} that the others will cause again.`);
  }
  if (flags.curl) {
    for (const line of plan.toCurl()) print(line);
    for (const { result } of steps) {
      if (result.skipped) note(`${nameOf(result)}  left out: ${result.skipped}`);
    }
  } else if (flags.yes || (await isAllowed(steps, plan.project))) {
    for await (const result of plan.run()) {
      printStyled(flags.json ? toJson(result) : lineOf(result));
      if (result.error !== null) process.exitCode = 1;
    }
  } else {
    throw new PortsideError('nothing was sent');
  }
  if (!steps.some(({ sending }) => sending)) {
    throw new PortsideError('none of the requests can be sent');
  }
}

export function addReplay(program: Cli): void {
  const command = program
    .engineCommand(
      'replay <file>',
      "send the requests of a HAR file to the project's services again",
    )
    .examples(
      'replay calls.har',
      'replay calls.har --failed --yes',
      'replay browser.har --to api:3000',
    )
    .option('--failed', 'only the requests that failed')
    .option('--path <prefix>', 'only the requests below this path (repeatable)', collect)
    .option('--to <target>', 'send them all to this SERVICE or SERVICE:PORT')
    .addOption(new Option('--curl', 'print curl commands, and send nothing').conflicts('json'))
    .option('--yes', 'do not ask before requests that can change things')
    .option('--json', 'print a line of JSON for each request')
    .projectOption()
    .imageOption();
  command.action((file: string, flags: Flags) => replay(command, file, flags));
}
