import type { Command } from 'commander';
import type { Engine } from '../../engine/client';
import { inspectContainer } from '../../engine/containers';
import { unique } from '../../model/collections';
import { PortsideError } from '../../model/errors';
import { fullName, type Health, type Session } from '../../model/session';
import type { Declaration } from '../../model/spec';
import { count, some } from '../../model/text';
import { findSession, observe, type World } from '../../sessions/observe';
import type { Observed } from '../../sessions/plan';
import { examine } from '../../sessions/status';
import { listStopped } from '../../sessions/stopped';
import { describeDirectives } from '../../sidecar/directives';
import { findFile } from '../../sources/text-file';
import { addEngineCommand, engineFor, type JsonOption } from '../command';
import { portLines, routeOf, sessionJson } from '../session-view';
import { formatTable, terminalWidth } from '../table';
import { note, print, printJson, printStyled, type Colour } from '../terminal';

const STATE_COLOURS: Record<Health['state'], Colour> = {
  ready: 'green',
  waiting: 'yellow',
  broken: 'red',
  stopped: 'dim',
};

function printTable(observed: Observed[]): void {
  if (observed.length === 0)
    return note('There are no sessions. Start one with `portside expose TARGET`.');
  const rows = observed.map(({ session, health }) => [
    { text: session.id },
    { text: fullName(session) },
    { text: session.spec.kind },
    { text: health.state, colour: STATE_COLOURS[health.state] },
    { text: some(portLines(session), 2) },
  ]);
  printStyled(formatTable(['ID', 'NAME', 'KIND', 'STATE', 'PORTS'], rows, terminalWidth()));
  const reasons = observed.flatMap(({ session, health }) =>
    health.reason ? `${fullName(session)}: ${health.reason}` : [],
  );
  if (reasons.length > 0) print(`\n${reasons.join('\n')}`);
}

async function printDetails(engine: Engine, { session, health }: Observed): Promise<void> {
  const field = (label: string, values: (string | null)[]): void =>
    values
      .filter(Boolean)
      .forEach((value, index) => print(`${(index === 0 ? label : '').padEnd(12)}${value ?? ''}`));
  field('Session', [`${fullName(session)} (${session.id})`]);
  field('Kind', [
    `${session.spec.kind}, from ${{ cli: 'the command line', file: 'a file', label: 'a label' }[session.source]}`,
  ]);
  field('State', [health.reason ? `${health.state}: ${health.reason}` : health.state]);
  field('Ports', portLines(session));
  field(
    'Route',
    unique(
      session.links.map((link) => `${routeOf(session, link)} (${link.protocol}, ${link.relay})`),
    ),
  );
  field(
    'Networks',
    session.attachments.map(({ network, aliases }) =>
      aliases[0] ? `${network} as ${aliases.join(', ')}` : network,
    ),
  );
  field(
    'Host ports',
    unique(session.takenPorts.map(({ port, containerPort }) => `${port} -> ${containerPort}`)),
  );
  field('Stopped', session.stopped);
  field('Fingerprint', [session.certificate]);
  for (const { container } of session.sidecars) {
    const commands = describeDirectives(
      (await inspectContainer(engine, container.id))?.command ?? [],
    );
    const rest = commands.length > 10 ? `and ${commands.length - 10} more` : null;
    field('Sidecar', [`${container.name} (${container.state})`, ...commands.slice(0, 10), rest]);
  }
}

/** A file that cannot be read is for `validate` to explain. */
async function declaredHere(): Promise<Declaration[]> {
  const path = findFile();
  if (!path) return [];
  return import('../../sources/file')
    .then(({ loadFile }) => loadFile(path).declarations)
    .catch(() => []);
}

/** Without --all, a session that does not run is a failure, as scripts expect. */
async function examineOne(
  engine: Engine,
  world: World,
  name: string,
  stopped: Observed[],
  all?: boolean,
): Promise<Observed[]> {
  const isNamed = (session: Session): boolean =>
    [session.id, session.name, fullName(session)].includes(name);
  const idle = world.sessions.some(isNamed)
    ? undefined
    : stopped.find(({ session }) => isNamed(session));
  if (!idle) return examine(engine, world, [findSession(world.sessions, name)]);
  if (all) return [idle];
  throw new PortsideError(`${fullName(idle.session)} is stopped: ${idle.health.reason ?? ''}`);
}

export function register(program: Command): void {
  const command = addEngineCommand(
    program,
    'status [session]',
    'show the sessions, or one in detail',
    ['status', 'status web-8080', 'status --json'],
  );
  command
    .option('--json', 'print a list of sessions as JSON')
    .option('--all', 'take in declared sessions that are stopped, as the table does')
    .action(async (name: string | undefined, { json, all }: JsonOption & { all?: boolean }) => {
      const engine = engineFor(command);
      const world = await observe(engine);
      const stopped =
        (all ?? (name !== undefined || !json))
          ? await listStopped(engine, world, await declaredHere())
          : [];
      const observed =
        name === undefined
          ? [...(await examine(engine, world, world.sessions)), ...stopped]
          : await examineOne(engine, world, name, stopped, all);
      if (world.unreadable.length > 0)
        note(`Not shown: ${count(world.unreadable.length, 'sidecar')} from a newer Portside.`);
      if (json) printJson(observed.map(({ session, health }) => sessionJson(session, health)));
      else if (name !== undefined && observed[0]) await printDetails(engine, observed[0]);
      else printTable(observed);
      if (!json && observed.some(({ health }) => health.state === 'broken')) {
        note('To mend a broken session, run its command or `portside up` again.');
      }
    });
}
