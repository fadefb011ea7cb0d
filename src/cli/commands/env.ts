import type { Command } from 'commander';
import { readPlatform } from '../../engine/platform';
import { PortsideError } from '../../model/errors';
import { quote } from '../../model/text';
import {
  environmentOf,
  findReplica,
  linkVariables,
  type Variable,
} from '../../sessions/environment';
import { formatDotenv } from '../../sources/dotenv';
import { addEngineCommand, engineFor, type JsonOption } from '../command';
import { note, print, printJson, printStyled } from '../terminal';

interface Flags extends JsonOption {
  as?: string;
  consumer: string;
  all?: boolean;
}

/** These describe the container's file system, and would break a process on the host. */
const OF_THE_CONTAINER = ['PATH', 'HOME', 'HOSTNAME'];

function fitForHost(variables: Variable[], all: boolean): Variable[] {
  const unfit = variables.filter(
    ([name]) => !/^[\w.-]+$/.test(name) || (!all && OF_THE_CONTAINER.includes(name)),
  );
  if (unfit.length > 0) note(`Left out: ${unfit.map(([name]) => name).join(', ')}.`);
  return variables.filter((variable) => !unfit.includes(variable));
}

export function register(program: Command): void {
  const command = addEngineCommand(
    program,
    'env <target>',
    "print a container's environment as a dotenv file",
    ['env api > api.env', 'env redis --as cache   # what --link redis:cache would set'],
  )
    .option('--as <alias>', 'print the variables of `docker run --link TARGET:ALIAS`')
    .option('--consumer <name>', 'the linking container, for ALIAS_NAME', 'consumer')
    .option('--all', 'keep PATH, HOME and HOSTNAME')
    .option('--json', 'print a JSON object');
  command.action(async (target: string, { as: alias, consumer, all = false, json }: Flags) => {
    if (alias !== undefined && !/^\w[\w.-]*$/.test(alias))
      throw new PortsideError(`${quote(alias)} is not a valid alias`);
    const engine = engineFor(command);
    const container = await findReplica(engine, target);
    const variables = fitForHost(
      alias
        ? linkVariables(container, alias, consumer, await readPlatform(engine))
        : environmentOf(container),
      all,
    );
    if (json) return printJson(Object.fromEntries(variables));
    // A file must get the exact value; a terminal must not be driven by it.
    for (const line of formatDotenv(variables)) (process.stdout.isTTY ? print : printStyled)(line);
  });
}
