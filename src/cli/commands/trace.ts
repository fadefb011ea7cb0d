import { InvalidError } from '../../model/errors';
import { parseDuration } from '../../model/duration';
import type { TraceOutput } from '../../operator';
import { quote } from '../../util/text';
import type { Cli, JsonOption, ProjectOption } from '../command';
import { terminalWidth } from '../table';
import { note, stopSpinner } from '../terminal';
import { toHarFile, toPageFile, toPageServer, toTerminal, type TraceSink } from '../trace-sinks';
import { formatSummary } from '../trace-view';

/** How often the page learns what the trace has left out. */
const NOTES_MS = 2000;

interface Flags extends JsonOption, ProjectOption {
  slow?: string;
  failed?: boolean;
  full?: boolean;
  output?: string;
  web?: string | true;
}

function fileFormat(path: string | undefined): 'har' | 'html' | undefined {
  if (path === undefined) return undefined;
  if (/\.har$/i.test(path)) return 'har';
  if (/\.html?$/i.test(path)) return 'html';
  throw new InvalidError(
    `${quote(path)} ends with neither .har nor .html`,
    'To save lines of JSON, use `--json > FILE`.',
  );
}

function webPort(web: string | true): number {
  if (web === true) return 0;
  if (/^\d{1,5}$/.test(web) && Number(web) <= 65_535) return Number(web);
  throw new InvalidError(
    `--web takes a port, and ${quote(web)} is none`,
    'Name the services before --web.',
  );
}

async function runTrace(command: Cli, services: string[], flags: Flags): Promise<void> {
  const { json = false, full = false, failed, output = '', projectName } = flags;
  const slow = flags.slow === undefined ? undefined : parseDuration(flags.slow, '--slow');
  const format = fileFormat(flags.output);
  const port = flags.web === undefined ? undefined : webPort(flags.web);
  const prints = json || port === undefined;
  const sinks: TraceSink[] = [];
  let timer: NodeJS.Timeout | undefined;

  const outputFor = async (project: string): Promise<TraceOutput> => {
    if (prints) sinks.push(toTerminal(json, full));
    if (format === 'har') sinks.push(await toHarFile(output));
    if (format === 'html') sinks.push(await toPageFile(output, { project, isFull: full }));
    if (port !== undefined) sinks.push(await toPageServer(port, { project, isFull: full }));
    return {
      onReady(summary) {
        stopSpinner();
        for (const sink of sinks) sink.start?.();
        const subject = services.length > 0 ? `${services.join(', ')} in ${project}` : project;
        note(`Tracing ${subject}. Press Ctrl-C to stop.`);
        timer = setInterval(() => {
          for (const sink of sinks) sink.update?.(summary());
        }, NOTES_MS);
      },
      async onCalls(reports) {
        for (const sink of sinks) await sink.add(reports);
      },
    };
  };
  const headers = full || format === 'html' || port !== undefined;
  const view = { headers, har: format === 'har', isGrouped: prints && !json };
  const options = { ...view, project: projectName, slow, failed, full };
  const summary = await command
    .portside()
    .trace(services, options, outputFor)
    .finally(() => clearInterval(timer));
  if (timer === undefined) return;
  process.stderr.write(`${formatSummary(summary, terminalWidth())}\n`);
  for (const sink of sinks) await sink.end?.(summary);
}

export function addTrace(program: Cli): void {
  const command = program
    .engineCommand(
      'trace [service...]',
      "show the calls between a project's services, until Ctrl-C",
    )
    .examples('trace', 'trace api --slow 200ms', 'trace --web', 'trace --failed -o failed.har')
    .option('--slow <time>', 'only the requests in which a call took this long, such as 200ms')
    .option('--failed', 'only the requests in which a call failed')
    .option('--full', 'add parameters, headers and bodies')
    .option('--json', 'print a line of JSON for each call')
    .option('-o, --output <file>', 'also write FILE.har, or the page as FILE.html')
    .option('--web [port]', 'show the calls on a live page')
    .projectOption()
    .imageOption();
  command.action((services: string[], flags: Flags) => runTrace(command, services, flags));
}
