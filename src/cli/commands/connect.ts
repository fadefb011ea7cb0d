import { resolve } from 'node:path';
import type { ConnectOptions, ProjectOptions } from '../../model/api';
import { fullName } from '../../model/session';
import { portLines, type Launch, type RunRequest } from '../../operator';
import { collect, type Cli, type JsonOption } from '../command';
import { neighbourTable, startLines } from '../connection-view';
import { isProgram, NOT_FOUND_STATUS, unknownProgram } from '../programs';
import { splitRunArguments, type RunArguments } from '../run-arguments';
import { addFilterOptions } from '../session-options';
import {
  hideDetails,
  note,
  print,
  printError,
  printJson,
  printStyled,
  stopSpinner,
} from '../terminal';
import { SAVED_PROGRAM_HINT } from './dev';

interface Flags extends ConnectOptions, JsonOption {
  projectName?: string;
  names: boolean;
  verbose?: boolean;
}

function addProjectOptions(command: Cli): Cli {
  return command
    .projectOption()
    .option('-f, --file <file>', 'a Compose file, as for docker compose (repeatable)', collect);
}

function projectOptions({ projectName, file }: Flags): ProjectOptions {
  return { project: projectName, file };
}

function addConnectOptions(command: Cli): Cli {
  return addFilterOptions(addProjectOptions(command))
    .option(
      '-e, --env <name=value>',
      "set a variable; NAME alone keeps your shell's (repeatable)",
      collect,
    )
    .option('--unset <variable>', 'leave a variable out (repeatable)', collect)
    .option('--stop', "stop the service's container meanwhile")
    .option('--no-callers', 'take only its variables and neighbours, as for a migration')
    .option('--route <tunnel>', "carry the traffic over the engine's API, as for a VM or a server")
    .option('--verbose', 'say each address, and each change to a variable')
    .imageOption()
    .keeperOption();
}

function connectOptions(flags: Flags): ConnectOptions {
  const { env, unset, stop, callers, route, envFile, header, path } = flags;
  return { ...projectOptions(flags), env, unset, stop, callers, route, envFile, header, path };
}

function programHint({ line, hasDashes }: RunArguments): string {
  if (line.length === 0) return SAVED_PROGRAM_HINT;
  return hasDashes
    ? 'For a line of shell, write `-- sh -c "LINE"`.'
    : "With no service, put -- before the command, or in PowerShell '--'.";
}

/** The flags that are given take the place of a saved run's keys. Variables are added to its own. */
function overSaved(saved: RunRequest, given: RunRequest): RunRequest {
  const { ports, names, callers, file, env, unset } = given;
  const both = (one: unknown, other: unknown): string[] =>
    [one ?? [], other ?? []].flat() as string[];
  const isGiven = ([, value]: [string, unknown]): boolean => value !== undefined;
  return {
    ...saved,
    ...Object.fromEntries(Object.entries(given).filter(isGiven)),
    ...(callers === false && {
      ports: undefined,
      stop: undefined,
      header: undefined,
      path: undefined,
    }),
    ...(callers && { ports: both(ports, []).length > 0 ? ports : saved.ports }),
    service: saved.service,
    line: saved.line,
    file: file ? both(file, []).map((path) => resolve(path)) : saved.file,
    names: names && saved.names,
    callers: callers && saved.callers,
    env: both(saved.env, env),
    unset: both(saved.unset, unset),
  };
}

/**
 * Prints the start-up summary to standard error, since standard output belongs to the user's
 * command.
 */
function printStart(launch: Launch, isVerbose: boolean): void {
  stopSpinner();
  if (isVerbose) process.stderr.write(`${neighbourTable(launch.info)}\n`);
  for (const line of startLines(launch, isVerbose)) note(line);
}

export function addRun(program: Cli): void {
  const command = program
    .engineCommand('run [service] [ports...]', 'run a Compose service on this machine')
    .usage('[options] [service [ports...]] [-- command...]')
    .examples(
      'run api -- npm run dev',
      'run api 80:3000 -- npm run dev   # callers use 80, your process 3000',
      'run api -e LOG_LEVEL=debug -- npm run dev',
      "run api --header 'x-dev: alice' -- npm run dev",
      'run api --no-callers -- npm run migrate',
      'run api                          # the command that portside.yaml saves',
      'run -- psql -h db                # only the names',
    );
  addConnectOptions(command).option(
    '--no-names',
    "give it no container's name, and only rewrite its variables",
  );

  // The parser must not see the user's command, whose flags it would take for its own.
  let words: RunArguments = { own: [], line: [], hasDashes: false };
  const parseOptions = command.parseOptions.bind(command);
  command.parseOptions = (args): ReturnType<Cli['parseOptions']> => {
    words = splitRunArguments(command, args, isProgram);
    return parseOptions(words.own);
  };

  command.action(async (service: string | undefined, ports: string[], flags: Flags) => {
    const { names, verbose = false } = flags;
    const portside = command.portside();
    let request: RunRequest = { ...connectOptions(flags), service, ports, names, line: words.line };
    if (words.line.length === 0) {
      const saved = service === undefined ? undefined : await portside.savedRunFor(service);
      const usage = 'give the command after --, as in `portside run api -- npm run dev`';
      request = overSaved(
        saved ?? command.error(`error: ${usage}, or save it in portside.yaml`),
        request,
      );
    }
    const [name = ''] = request.line;
    if (!isProgram(name, request.dir)) {
      printError(unknownProgram(name, programHint(words)));
      process.exitCode = NOT_FOUND_STATUS;
      return;
    }
    if (!verbose) hideDetails();
    const { runChild } = await import('../child');
    process.exitCode = await portside.run(request, (launch) => {
      printStart(launch, verbose);
      return runChild(launch);
    });
  });
}

export function addConnect(program: Cli): void {
  const command = program
    .engineCommand('connect [service] [ports...]', 'connect a process that an IDE or a tool starts')
    .examples(
      'connect api --env-file api.env',
      'connect   # only the addresses, for a database tool',
    );
  addConnectOptions(command)
    .option('--env-file <file>', "write the service's variables, rewritten for this machine")
    .option('--json', 'print the connection as JSON');
  command.action(async (service: string | undefined, ports: string[], flags: Flags) => {
    if (!flags.verbose) hideDetails();
    const info = await command.portside().connect({ ...connectOptions(flags), service, ports });
    if (!info.set.endsWith('@1')) {
      note(
        `These are not the usual addresses, since another connection (${info.project}@1) took those first.`,
      );
    }
    if (flags.json) return printJson(info);
    for (const session of info.sessions.filter(({ target }) => target)) {
      for (const line of portLines(session)) print(line);
    }
    printStyled(neighbourTable(info));
    const isNamed = flags.projectName !== undefined || flags.file !== undefined;
    const end = `portside disconnect${isNamed ? ` -p ${info.project}` : ''}`;
    note(`${flags.envFile ? `Wrote ${flags.envFile}. ` : ''}It lasts until \`${end}\`.`);
  });
}

export function addDisconnect(program: Cli): void {
  const command = program
    .engineCommand('disconnect [service]', 'end what connect began')
    .examples('disconnect', 'disconnect api -p shop');
  addProjectOptions(command).option('--json', 'print the stopped sessions as JSON');
  command.action(async (service: string | undefined, flags: Flags) => {
    const ended = await command.portside().disconnect(service, projectOptions(flags));
    if (flags.json) return printJson(ended);
    for (const session of ended) print(`Stopped ${fullName(session)} (${session.id})`);
    if (ended.length === 0) note('There is no connection to end.');
  });
}

export function addHosts(program: Cli): void {
  const command = program
    .engineCommand('hosts', "print this project's lines for /etc/hosts")
    .examples('hosts', 'hosts | sudo tee -a /etc/hosts');
  addProjectOptions(command).option('--json', 'print the lines as JSON');
  command.action(async (flags: Flags) => {
    const lines = await command.portside().hosts(projectOptions(flags));
    if (flags.json) return printJson(lines);
    for (const { address, names } of lines) print([address, ...names].join(' '));
    if (lines.length === 0) note('No container of the project has a port.');
  });
}
