import type { SessionInfo, Traffic } from '../../model/api';
import { isRunning } from '../../model/inventory';
import { fullName, type Health, type Session } from '../../model/session';
import { portLines, type Operator } from '../../operator';
import { groupBy, unique } from '../../util/collections';
import { formatCount, formatList } from '../../util/text';
import type { Cli, JsonOption, ProjectOption } from '../command';
import { formatTable, terminalWidth, wrap, type Cell } from '../table';
import { note, print, printJson, printStyled, type Colour } from '../terminal';

interface Flags extends JsonOption, ProjectOption {
  all?: boolean;
  wait?: boolean;
  waitTimeout?: number;
}

const STATE_COLOURS: Record<Health['state'], Colour> = {
  ready: 'green',
  waiting: 'yellow',
  broken: 'red',
  stopped: 'dim',
};

/**
 * Returns a note if a session is still changing. A broken session gets none, since its remedy says
 * whether a repair is under way.
 */
function changeNote({ settled, state, warning }: SessionInfo): string | undefined {
  return settled || warning || state === 'broken' ? undefined : 'a change is under way';
}

function printTable(sessions: SessionInfo[], isLocal: boolean): void {
  const cellsOf = (session: SessionInfo): Record<string, Cell> => ({
    ID: { text: session.id },
    NAME: { text: fullName(session) },
    KIND: { text: session.kind },
    STATE: { text: session.state, colour: STATE_COLOURS[session.state] },
    PORTS: { text: formatList(portLines(session, isLocal), 2) || '-' },
    PROJECT: { text: session.project ?? '-' },
  });
  const project = sessions.some((each) => each.project) ? ['PROJECT'] : [];
  const width = terminalWidth();
  // Scripts count the columns, so in piped output the optional PROJECT is last. On a terminal PORTS
  // is last, since only the last column may wrap.
  const rest = width === Infinity ? ['PORTS', ...project] : [...project, 'PORTS'];
  const headings = ['ID', 'NAME', 'KIND', 'STATE', ...rest];
  const rows = sessions.map(cellsOf).map((cells) => headings.flatMap((each) => cells[each] ?? []));
  printStyled(formatTable(headings, rows, width));
  const reasons = sessions.flatMap((each) =>
    [each.reason, each.warning, changeNote(each)].flatMap((text) =>
      text ? `${fullName(each)}: ${text}` : [],
    ),
  );
  if (reasons.length > 0) {
    print(`\n${reasons.map((text) => wrap(text, terminalWidth())).join('\n')}`);
  }
}

/**
 * Returns a line for each connection among these sessions, which says what it is and how it ends.
 */
function connectionLines(sessions: Session[]): string[] {
  const members = sessions.filter(({ source }) => source === 'connect');
  return [...groupBy(members, ({ set }) => set ?? '')].map(([set, [{ origin }]]) =>
    origin.attached
      ? `${set} belongs to \`portside run\` or \`dev\`, and ends with its command.`
      : `${set} is a connection. End it with \`portside disconnect -p ${set.replace(/@.*/, '')}\`.`,
  );
}

const SOURCES = {
  cli: { name: 'the command line', remedy: 'run its command again' },
  file: { name: 'a file', remedy: "run `portside up` in that file's folder" },
  label: { name: 'a label', remedy: 'run a controller, as with `portside controller --detach`' },
  compose: { name: 'a Compose provider', remedy: 'run `docker compose up -d` for its project' },
  connect: { name: '`portside run` or `connect`', remedy: 'end it, and start it again' },
};

function remedyFor(
  { id, source, origin }: Session,
  orphans: ReadonlySet<string>,
  isKept: boolean,
): string {
  if (orphans.has(id)) return 'To put back what a killed command changed, run `portside prune`.';
  const { name, remedy } = SOURCES[source];
  if (isKept && source === 'label') return 'A repair is under way.';
  return isKept || origin.attached
    ? `A repair is under way. If a session from ${name} stays broken, ${remedy}.`
    : `To repair a session from ${name}, ${remedy}.`;
}

function trafficLines(traffic: Traffic): string[] {
  const { connections, openConnections, failedConnects, bytesFromClients, bytesToClients } =
    traffic;
  return [
    `${formatCount(connections, 'connection')}, ${openConnections} open, ${formatCount(failedConnects, 'failed connect')}`,
    `${formatCount(bytesFromClients, 'byte')} from clients, ${bytesToClients} to them`,
  ];
}

async function printDetails(
  portside: Operator,
  session: Session,
  info: SessionInfo,
): Promise<void> {
  const { routes, commands, traffic } = await portside.details(session);
  const field = (label: string, values: string[]): void =>
    values.forEach((value, index) =>
      print(wrap((index === 0 ? label : '').padEnd(12) + value, terminalWidth(), ' '.repeat(14))),
    );
  field('Session', [`${fullName(info)} (${info.id})`]);
  field('Kind', [`${info.kind}, from ${SOURCES[info.source].name}`]);
  field('Project', info.project ? [info.project] : []);
  const state = info.reason ? `${info.state}: ${info.reason}` : info.state;
  field('State', [state, changeNote(info) ?? []].flat());
  field('Warning', info.warning ? [info.warning] : []);
  field('Ports', portLines(info, !portside.remoteHost()));
  field('Route', routes);
  field('Traffic', traffic ? trafficLines(traffic) : []);
  field(
    'Networks',
    session.attachments.map(({ network, aliases }) =>
      aliases.length > 0 ? `${network} as ${aliases.join(', ')}` : network,
    ),
  );
  field(
    'Host ports',
    unique(session.takenPorts.map((each) => `${each.port} -> ${each.containerPort}`)),
  );
  field('Stopped', session.stopped);
  field('Fingerprint', info.fingerprint ? [info.fingerprint] : []);
  session.sidecars.forEach(({ container }, index) => {
    const own = commands[index] ?? [];
    const rest = own.length > 10 ? [`and ${own.length - 10} more`] : [];
    field('Sidecar', [`${container.name} (${container.state})`, ...own.slice(0, 10), ...rest]);
  });
  for (const { container } of session.leaving ?? []) {
    if (isRunning(container)) field('Sidecar', [`${container.name} (finishing its connections)`]);
  }
}

/**
 * Parses a number of seconds. Blank text gives NaN, which the library refuses, and not 0, which it
 * would accept.
 */
function toSeconds(text: string): number {
  return text.trim() === '' ? NaN : Number(text);
}

export function addStatus(program: Cli): void {
  const command = program
    .engineCommand('status [session]', 'show the sessions, or one in detail')
    .aliases(['ls', 'ps'])
    .examples('status', 'status web-8080', 'status --json', 'status --wait');
  command
    .option('--json', 'print a list of sessions as JSON')
    .projectOption('only those of this Compose project')
    .option('--all', 'include declared sessions that are stopped, as the table does')
    .option('--wait', 'first wait until no change or repair is under way or due')
    .option('--wait-timeout <seconds>', 'fail after waiting this long (default: 60)', toSeconds)
    .action(async (name: string | undefined, flags: Flags) => {
      const { json, all, wait, waitTimeout, projectName: project } = flags;
      const options = { all, project, wait, waitTimeout };
      const portside = command.portside(true);
      if (json) return printJson(await portside.status(name, options));
      const {
        sessions: found,
        badInput,
        remarks,
        orphans,
        isKept,
      } = await portside.overview(name, { ...options, all: name === undefined || all });
      if (name !== undefined) {
        for (const [index, named] of found.entries()) {
          if (index > 0) print('');
          await printDetails(portside, ...named);
        }
      } else if (found.length > 0) {
        printTable(
          found.map(([, info]) => info),
          !portside.remoteHost(),
        );
      } else if (badInput.length === 0) {
        note('There are no sessions. Start one with `portside expose TARGET`.');
      }
      for (const text of name === undefined ? badInput : []) print(wrap(text, terminalWidth()));
      // A session that a controller could not start has no sidecar, and its reason says what to do.
      const broken = found.flatMap(([session, { state }]) =>
        state === 'broken' && session.sidecars.length > 0 ? session : [],
      );
      const remedies = unique(broken.map((each) => remedyFor(each, orphans, isKept)));
      for (const text of [
        ...connectionLines(found.flatMap(([session]) => (orphans.has(session.id) ? [] : session))),
        ...remarks,
        ...remedies,
      ]) {
        note(wrap(text, terminalWidth()));
      }
    });
}
